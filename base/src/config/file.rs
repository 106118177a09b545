//! A config file, and errors that point into it.

use std::error::Error;
use std::fmt::{self, Display};
use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::disk::text;
use crate::error::cause_of;
use loopmix_protocol::printable;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use toml::de::{DeTable, DeValue};

use crate::config::values::EXPECTED_ADDRESS;

/// What a config is called in its folder.
pub const FILE_NAME: &str = "config.toml";

/// The size of the largest config. An authority's with 10,000 nodes has about 1.5 MB.
pub const MAX_BYTES: usize = 4 << 20;

/// What is wrong with a config, with the file, the line and the key where they are known.
#[derive(Debug)]
pub struct ConfigError {
    place: String,
    problem: String,
    /// Why the file could not be read. A parser's error is not kept, as it quotes whole lines.
    read_error: Option<anyhow::Error>,
}

impl Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.place, self.problem)
    }
}

impl Error for ConfigError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.read_error.as_ref().and_then(cause_of)
    }
}

impl ConfigError {
    /// The message without the file and the line.
    #[doc(hidden)]
    pub fn problem(&self) -> &str {
        &self.problem
    }
}

/// What a config describes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// A node in one of the mix layers.
    Mix,
    /// A node where packets enter and leave the network.
    Provider,
    /// The server that signs the topology.
    Authority,
    /// A user's end of the network.
    Client,
}

impl Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

#[derive(Deserialize)]
struct CommonKeys {
    role: Role,
    state_dir: Option<PathBuf>,
    user: Option<String>,
}

impl std::str::FromStr for Role {
    type Err = serde::de::value::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::deserialize(serde::de::value::StrDeserializer::new(text))
    }
}

/// The text of a TOML config.
#[derive(Debug)]
pub struct ConfigFile {
    path: PathBuf,
    folder: PathBuf,
    text: String,
}

impl ConfigFile {
    /// The config that `path` stands for, which may be the folder that has it.
    pub fn locate(path: &Path) -> PathBuf {
        if path.is_dir() { path.join(FILE_NAME) } else { path.into() }
    }

    /// Reads the file, or the config in this folder.
    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        let path = &Self::locate(path);
        let text = text::read(path, MAX_BYTES).map_err(|error| ConfigError {
            place: String::new(),
            problem: format!("{error:#}"),
            read_error: Some(error),
        })?;
        Ok(Self::draft(path, &text))
    }

    /// A config that is not on disk yet, so that it can be checked before it is written.
    pub fn draft(path: &Path, text: &str) -> Self {
        let absolute = std::path::absolute(path).unwrap_or_else(|_| path.into());
        let folder = absolute.parent().map(Path::to_owned).unwrap_or_default();
        Self { path: path.into(), folder, text: text.into() }
    }

    /// The value of its `role` key.
    pub fn role(&self) -> Result<Role, ConfigError> {
        Ok(self.parse::<CommonKeys>()?.role)
    }

    /// Whom the process is to become, if it is to give up its privileges.
    pub fn user(&self) -> Result<Option<String>, ConfigError> {
        Ok(self.parse::<CommonKeys>()?.user)
    }

    /// All of it.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// The path that it was read by.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Where the process keeps its keys and its control socket.
    pub fn state_dir(&self) -> Result<PathBuf, ConfigError> {
        Ok(self.resolve(self.parse::<CommonKeys>()?.state_dir.unwrap_or("state".into())))
    }

    /// Reads it as a `T`. The error never quotes a whole line, which might hold a password.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, ConfigError> {
        toml::from_str(&self.text).map_err(|error| {
            let span = error.span().filter(|span| *span != (0..0));
            let offset = span.map(|span| span.start);
            let entries = self.entries().into_iter();
            let owner = entries.rev().find(|(_, span)| offset.is_some_and(|at| span.contains(&at)));
            let problem = error.message().trim_end().replace(" field `", " key `");
            let problem = problem.replace("invalid socket address syntax", EXPECTED_ADDRESS);
            let problem = offset.and_then(|at| self.pasting_slip(at)).map_or(problem, Into::into);
            match owner {
                Some((key, _)) => self.error_at(offset, format_args!("`{key}`: {problem}")),
                None => self.error_at(offset, problem),
            }
        })
    }

    /// What copying from a web page has left in the line at `offset`, if that breaks the syntax.
    fn pasting_slip(&self, offset: usize) -> Option<&'static str> {
        DeTable::parse(&self.text).err()?;
        let line = self.text.lines().nth(text::line_at(self.text.as_bytes(), offset) - 1)?;
        let setting = line.split('#').next()?;
        let is_odd_space = |c: char| !c.is_ascii() && (c.is_whitespace() || c == '\u{200b}');
        if setting.starts_with("```") {
            Some("this line is a Markdown fence; remove it")
        } else if setting.contains(is_odd_space) {
            Some("this line has a non-breaking or invisible space; type the line again")
        } else if setting.contains(['“', '”', '„', '‘', '’']) {
            Some("this line has typographic quotes; use straight ones")
        } else {
            None
        }
    }

    /// An error about the value of a dotted `key`, such as `dataplane.workers`.
    pub fn invalid(&self, key: &str, problem: impl Display) -> ConfigError {
        let entry = self.entries().into_iter().find(|(name, _)| name == key);
        self.error_at(entry.map(|(_, span)| span.start), format_args!("`{key}`: {problem}"))
    }

    /// Takes a relative path from the config's own folder, wherever the command is run.
    pub fn resolve(&self, path: impl AsRef<Path>) -> PathBuf {
        self.folder.join(path)
    }

    fn error_at(&self, offset: Option<usize>, problem: impl Display) -> ConfigError {
        let line = offset.map(|at| format!(", line {}", text::line_at(self.text.as_bytes(), at)));
        let place = format!("{}{}: ", self.path.display(), line.unwrap_or_default());
        ConfigError { place, problem: printable(&problem.to_string()), read_error: None }
    }

    /// Every dotted key with the text of its entry, outer keys first. Array items count from 1.
    fn entries(&self) -> Vec<(String, Range<usize>)> {
        let (root, _) = DeTable::parse_recoverable(&self.text);
        let mut entries = Vec::new();
        list_entries("", &DeValue::Table(root.into_inner()), &mut entries);
        entries
    }
}

fn list_entries(name: &str, value: &DeValue<'_>, entries: &mut Vec<(String, Range<usize>)>) {
    match value {
        DeValue::Table(table) => {
            for (key, value) in table {
                let name = format!("{name}{}{key}", if name.is_empty() { "" } else { "." });
                entries.push((name.clone(), key.span().start..value.span().end));
                list_entries(&name, value.get_ref(), entries);
            }
        }
        DeValue::Array(items) => {
            for (index, item) in items.iter().enumerate() {
                list_entries(&format!("{name}[{}]", index + 1), item.get_ref(), entries);
            }
        }
        _ => {}
    }
}
