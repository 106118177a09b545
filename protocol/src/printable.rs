//! Making text from outside safe for a terminal or a log.
//!
//! A character that could control the terminal or reorder the text becomes `\uXXXX`. JSON and TOML
//! read that as the same character.

/// `text` as one line.
pub fn printable(text: &str) -> String {
    let is_direction_mark = |c| matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}');
    escape(text, |c| is_harmful(c) || is_direction_mark(c))
}

/// The same for running text, which keeps its lines, tabs and harmless direction marks.
pub fn printable_lines(text: &str) -> String {
    escape(text, |c| is_harmful(c) && c != '\n' && c != '\t')
}

fn is_harmful(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn escape(text: &str, needs_escape: impl Fn(char) -> bool) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        if needs_escape(c) {
            escaped += &format!("\\u{:04x}", u32::from(c));
        } else {
            escaped.push(c);
        }
    }
    escaped
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn harmful_characters_are_spelt_out_and_json_keeps_its_meaning() {
        let text = "é\n\x1b[2J\u{9b}\u{202e}\u{200f}";
        assert_eq!(printable(text), r"é\u000a\u001b[2J\u009b\u202e\u200f");
        assert_eq!(printable_lines(text), "é\n\\u001b[2J\\u009b\\u202e\u{200f}");
        let json = printable(&serde_json::json!(text).to_string());
        assert_eq!(serde_json::from_str::<String>(&json).unwrap(), text);
    }
}
