//! Lists of users, as `loopmix user import` reads them.

use std::collections::HashSet;

use loopmix_provider::store::UserList;

/// No name is empty, repeated or has a control character, and an error names the file.
pub fn check(input: &[u8]) -> bool {
    match UserList::read("users.csv", input, None, 1 << 20) {
        Ok(list) => {
            let mut names = HashSet::new();
            for (name, _) in list.accounts() {
                assert!(!name.is_empty() && !name.contains(char::is_control) && names.insert(name));
            }
            true
        }
        Err(error) => {
            assert!(error.to_string().starts_with("users.csv"));
            false
        }
    }
}

/// As a spreadsheet, a database and a person write them.
pub fn seeds() -> Vec<Vec<u8>> {
    let [a, b] = ["09", "0a"].map(|byte| byte.repeat(32));
    let lists = [
        format!(
            "\u{feff}Users\r\nname;key;note\r\n'007;{a};\"two\r\nlines\"\r\n\"é \"\"x\"\"\";{b};\r\n"
        ),
        format!(
            "\"name\",\"key\",\"note\"\n\"a\\\\b\",{a},\\N\n\"c \\\"d\\\" e\",{b},\"f\\\ng\"\n"
        ),
        format!("key, name\n{a}, \"Lee, Ann\"\n\n{b}, CORP\\ann"),
    ];
    let wide = lists[0].encode_utf16().flat_map(u16::to_le_bytes).collect();
    lists.into_iter().map(String::into_bytes).chain([wide]).collect()
}
