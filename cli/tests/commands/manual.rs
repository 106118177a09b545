//! The README and the pages under `docs/`: their shell examples run, and their links resolve.
//!
//! All blocks of a page that are fenced exactly as `sh` run in order, as one `bash -e` script, in
//! an empty folder. Blocks that are fenced as `sh no-run` do not run.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use loopmix_testkit::{Process, Programs, skip};

use crate::support::{binary_path, checkout, run};

/// What the examples may call beside `loopmix`, and what isolates them.
const PROGRAMS: &str = "bash cat grep ip rm sed sleep unshare";

const RUNNABLE_PAGES: [&str; 5] =
    ["anonymity", "client-formats", "deployment", "mail", "providers"];

/// The examples use the default ports, so each script gets a network namespace. Its pid namespace
/// ends all that it started, when it ends or when `unshare` is killed.
const NAMESPACES: [&str; 5] = ["--net", "--pid", "--fork", "--kill-child", "--mount-proc"];

/// A Markdown file, split into fenced blocks and the rest.
struct Page {
    path: PathBuf,
    prose: String,
    /// The `sh` blocks, joined.
    script: String,
}

impl Page {
    fn all() -> Vec<Self> {
        let list = |folder: PathBuf| fs::read_dir(folder).unwrap().map(|it| it.unwrap().path());
        let parts = list(checkout("docs")).filter(|path| path.is_dir());
        let docs = parts.flat_map(list).chain(list(checkout("docs")));
        let paths = docs.chain([checkout("README.md")]).filter(|path| is_markdown(path));
        paths.map(Self::read).collect()
    }

    fn read(path: PathBuf) -> Self {
        let mut prose = String::new();
        let mut script = String::new();
        let mut open_fence = None;
        let text = fs::read_to_string(&path).unwrap();
        for line in text.lines() {
            match (open_fence, line.trim().strip_prefix("```")) {
                (None, Some(language)) => open_fence = Some(language),
                (None, None) => prose.extend([line, "\n"]),
                (Some(_), Some("")) => open_fence = None,
                (Some("sh"), _) => script.extend([line, "\n"]),
                (Some(_), _) => {}
            }
        }
        assert_eq!(open_fence, None, "{} ends inside a block", path.display());
        Self { path, prose, script }
    }

    /// The targets of inline links and images, except those on other sites.
    fn relative_links(&self) -> Vec<String> {
        let outside_code: String = self.prose.split('`').step_by(2).collect();
        let targets = outside_code.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        targets.filter(|target| !target.contains("://")).map(String::from).collect()
    }

    /// The anchors that GitHub gives to the headings.
    fn anchors(&self) -> BTreeSet<String> {
        let mut uses = BTreeMap::<String, usize>::new();
        let headings = self.prose.lines().filter(|line| line.starts_with('#'));
        let anchor = |heading: &str| {
            let mut slug = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
            slug.retain(|c| c.is_alphanumeric() || c == '-' || c == '_');
            let earlier = *uses.entry(slug.clone()).and_modify(|count| *count += 1).or_default();
            if earlier == 0 { slug } else { format!("{slug}-{earlier}") }
        };
        headings.map(anchor).collect()
    }

    fn resolves(&self, link: &str) -> bool {
        let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
        let target =
            if file.is_empty() { self.path.clone() } else { self.path.with_file_name(file) };
        if anchor.is_empty() {
            return target.exists();
        }
        target.is_file() && is_markdown(&target) && Self::read(target).anchors().contains(anchor)
    }

    fn broken_links(&self) -> Vec<String> {
        self.relative_links().into_iter().filter(|link| !self.resolves(link)).collect()
    }
}

fn is_markdown(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "md")
}

/// Runs scripts in new namespaces.
struct Sandbox {
    programs: Programs,
    /// Empty for root. Anyone else needs a user namespace too.
    user_flags: &'static [&'static str],
}

impl Sandbox {
    fn new() -> Option<Self> {
        let programs = Programs::find(PROGRAMS)?;
        programs.add("loopmix", binary_path());
        let mut sandbox = Self { programs, user_flags: &[] };
        for user_flags in [&[][..], &["--map-root-user"]] {
            sandbox.user_flags = user_flags;
            if run(&mut sandbox.command(""), b"").code == Some(0) {
                return Some(sandbox);
            }
        }
        skip("root, or a host that allows user namespaces");
        None
    }

    /// Each command is traced, and all output goes to standard error, where a failure shows it.
    fn command(&self, script: &str) -> Command {
        let mut command = self.programs.command("unshare");
        command.args(self.user_flags).args(NAMESPACES);
        command.args(["bash", "-exc", &format!("exec >&2\nip link set lo up\n{script}")]);
        command
    }

    /// [`Process::wait`] bounds the time.
    fn expect_success(&self, page: &Page) {
        const LAST_LINE: &str = "echo the script ran to its end";
        let folder = tempfile::tempdir().unwrap();
        let mut command = self.command(&format!("{}{LAST_LINE}", page.script));
        let mut process = Process::spawn(command.current_dir(&folder));
        assert!(process.wait().success(), "the examples of {} fail", page.path.display());
        process.wait_for_log(LAST_LINE);
    }
}

#[test]
fn the_shell_examples_run() {
    let Some(sandbox) = Sandbox::new() else { return };
    let mut ran = Vec::new();
    for page in Page::all().iter().filter(|page| !page.script.is_empty()) {
        sandbox.expect_success(page);
        ran.push(page.path.file_stem().unwrap().to_owned());
    }
    for name in RUNNABLE_PAGES {
        assert!(ran.contains(&name.into()), "{name}.md has no example that runs");
    }
}

#[test]
fn every_relative_link_and_anchor_resolves() {
    let pages = Page::all();
    assert!(pages.iter().flat_map(Page::relative_links).any(|link| link.contains(".md#")));
    let mut broken = Vec::new();
    for page in &pages {
        let name = page.path.file_name().unwrap().display();
        broken.extend(page.broken_links().iter().map(|link| format!("{name}: {link}")));
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn a_sample_page_gives_its_script_and_its_broken_links() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("a.md");
    let text = "# The `top` verb, again\n## Twice\n## Twice\n\
        ```sh\none\n```\n```sh no-run\n# Comment\n```\n```sh\ntwo\n```\n\
        [a](#the-top-verb-again) [b](a.md#twice-1) [c](a.md) [d](https://example.org) `[e](code)`\n\
        [f](#comment) [g](a.md#twice-2) ![h](gone.svg) [i](gone.md#twice)\n";
    fs::write(&path, text).unwrap();
    let page = Page::read(path);
    assert_eq!(page.script, "one\ntwo\n");
    assert_eq!(page.broken_links(), ["#comment", "a.md#twice-2", "gone.svg", "gone.md#twice"]);
}
