//! A user's name in a cell: guarding it from spreadsheets, and noticing what is no name at all.

use super::records::{Cell, Quoting};

/// What makes a spreadsheet take a cell for a formula, and the apostrophe that prevents that.
const FORMULA_STARTS: [char; 9] = ['=', '+', '-', '@', '＝', '＋', '－', '＠', '\''];

const NULLS: [&str; 5] = ["\\N", "NULL", "[NULL]", "(null)", "<null>"];

/// These could be names, but a program that quotes text leaves them bare for a missing value.
const NULLS_AMONG_QUOTES: [&str; 7] = ["NA", "NaN", "nan", "None", "null", "nil", "undefined"];

const FORMULA_ERRORS: [&str; 8] =
    ["#N/A", "#NAME?", "#REF!", "#VALUE!", "#DIV/0!", "#NUM!", "#NULL!", "#ERROR!"];

const OTHER_QUOTES: [(char, char); 5] =
    [('\'', '\''), ('“', '”'), ('„', '“'), ('‘', '’'), ('`', '`')];

/// What the header shows of the program that wrote a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Author {
    /// Its names are exactly those of accounts.
    Export,
    /// It puts quotes around all text.
    QuotesText,
    Unknown,
}

/// The name in `cell`, or why it cannot be taken for one.
pub(super) fn read(cell: &Cell, author: Author) -> Result<String, String> {
    let text = cell.text.trim();
    let is_bare = cell.quoting == Quoting::Bare;
    let is_half_quoted =
        text.starts_with('"') && (text.ends_with('"') || text.matches('"').count() % 2 == 1);
    if cell.quoting == Quoting::Broken || (is_bare && is_half_quoted) {
        return Err("the quotes of its name do not pair up; put quotes around the name, and \
                    write a quote within it as two"
            .into());
    }
    if let Some(name) = text.strip_prefix('\'').filter(|rest| needs_guard(rest)) {
        return Ok(name.into());
    } else if author == Author::Export {
        return Ok(text.into());
    }
    let text = text.trim_matches(|c: char| c.is_whitespace() || "\u{200b}\u{feff}".contains(c));
    if is_misdecoded(text) {
        return Err(format!(
            "the name {text} has been through a wrong encoding; export the list again as UTF-8"
        ));
    }
    // The other way to make a spreadsheet keep text as it is.
    let constant = text.strip_prefix("=\"").and_then(|rest| rest.strip_suffix('"'));
    if let Some(name) = constant.filter(|name| !name.contains('"')) {
        return Ok(name.trim().into());
    }
    match other_meaning(text, author).filter(|_| is_bare) {
        Some(meaning) => Err(format!(
            "{text} is {meaning}; mend it, or put straight double quotes around it if it is the name"
        )),
        None => Ok(text.into()),
    }
}

/// What `text` stands for where it has no quotes.
fn other_meaning(text: &str, author: Author) -> Option<&'static str> {
    let is_within = |&(open, close): &(char, char)| {
        text.strip_prefix(open).is_some_and(|rest| rest.ends_with(close))
    };
    if NULLS.contains(&text) || (author == Author::QuotesText && NULLS_AMONG_QUOTES.contains(&text))
    {
        Some("how a database writes NULL, so the name is missing")
    } else if FORMULA_ERRORS.contains(&text) {
        Some("a spreadsheet's error")
    } else if text.contains("E+") && text.parse::<f64>().is_ok() {
        Some("a number that a spreadsheet has rounded")
    } else if text.starts_with("# ") || text.starts_with("//") {
        Some("the start of a comment, and CSV has none")
    } else if OTHER_QUOTES.iter().any(is_within) {
        Some("in quotes of a kind that CSV does not have")
    } else {
        None
    }
}

/// Whether it has lost a character, or is UTF-8 that was read as Latin-1.
fn is_misdecoded(text: &str) -> bool {
    let latin_1 = || text.chars().map(u8::try_from).collect::<Result<Vec<_>, _>>();
    text.contains(char::REPLACEMENT_CHARACTER)
        || (!text.is_ascii() && latin_1().is_ok_and(|bytes| str::from_utf8(&bytes).is_ok()))
}

/// Whether a spreadsheet could take `text` for a formula, a number, a date or a truth value.
fn needs_guard(text: &str) -> bool {
    const MONTHS: &str =
        "january february march april may june july august september october november december";
    let lower = text.to_lowercase();
    let is_month =
        |word: &str| word.len() >= 3 && MONTHS.split(' ').any(|month| month.starts_with(word));
    let is_part_of_value =
        |word: &str| ["", "e", "t", "z", "a", "p", "am", "pm"].contains(&word) || is_month(word);
    let is_value = text.contains(char::is_numeric)
        && lower.split(|c: char| !c.is_alphabetic()).all(is_part_of_value);
    text.starts_with(FORMULA_STARTS) || is_value || ["true", "false"].contains(&&*lower)
}

pub(super) fn guarded(text: &str) -> String {
    if needs_guard(text) { format!("'{text}") } else { text.into() }
}
