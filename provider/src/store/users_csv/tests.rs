//! Lists as their many authors write them. `@` stands for a key, each time another.

use super::*;

fn names_with(csv: &str, backslashes: Option<Backslashes>) -> Result<Vec<String>> {
    let mut keys = (9..).map(|byte| format!("{byte:02x}").repeat(32));
    let expand = |c: char| if c == '@' { keys.next().unwrap() } else { c.into() };
    let csv: String = csv.chars().map(expand).collect();
    let list = UserList::read("list", csv.as_bytes(), backslashes, u64::MAX)?;
    Ok(list.accounts().iter().map(|(name, _)| name.clone()).collect())
}

#[test]
fn each_author_gets_the_names_that_it_meant() {
    for (csv, expected) in [
        // MySQL
        ("\"name\",\"key\"\n\"Ann \\\"Ace\\\" Lee\",@\n", &["Ann \"Ace\" Lee"][..]),
        (
            "name,key\n\"C\\\\ann\",@\n\"\\\"Bo\\\"\",@\n\"C\\\\cy\",@",
            &["C\\ann", "\"Bo\"", "C\\cy"],
        ),
        ("name,key\nLee\\, Ann,@\n", &["Lee, Ann"]),
        ("key,name\n@,\"Ann\\\", Lee\"\n", &["Ann\", Lee"]),
        ("name,key,note\nann,@,\\N\nbo,@,\"a \\\"b\\\", c\\\nd\"\n", &["ann", "bo"]),
        // PostgreSQL
        ("name\tkey\tnote\nAnn \"Ace\" Lee\t@\ta\\nb\n\\.\n", &["Ann \"Ace\" Lee"]),
        // Standard CSV
        ("name,key\nCORP\\tom,@\n\"CORP\\\",@\n\\\\srv,@\n", &["CORP\\tom", "CORP\\", "\\\\srv"]),
        ("name\tkey\nCORP\\tom\t@\nCORP\\ann\t@\n", &["CORP\\tom", "CORP\\ann"]),
        ("name,key,home\nann,@,C:\\\nbo,@,\"C:\\\"\n\"cy\",@,\n", &["ann", "bo", "cy"]),
        ("name,key\n\"a\\\"\"b\",@\n\"NULL\",@\n\"\\N\",@\n", &["a\\\"b", "NULL", "\\N"]),
        ("name,key\nNA,@\nnull,@\n#1,@\n't Hart,@\nZoë,@", &["NA", "null", "#1", "'t Hart", "Zoë"]),
        ("name,key\n=\"007\",@\n\"=\"\"008\"\"\",@\n", &["007", "008"]),
        // People
        ("key, name\n@, \"Ann Lee\"\n@,\t\"Lee, Bo\" \n", &["Ann Lee", "Lee, Bo"]),
        ("name , key\n \"Ann \"\"A\"\"\" , \"@\"\n \"Ace\" Lee, @", &["Ann \"A\"", "\"Ace\" Lee"]),
        ("key, name\n@, \"Ann \\\"Ace\\\" Lee\"\n", &["Ann \"Ace\" Lee"]),
        ("name,key,note\nann\u{200b},@, \"27 inch\nbo,@,\"32\" wide\n", &["ann", "bo"]),
    ] {
        assert_eq!(names_with(csv, None).unwrap(), expected, "{csv}");
    }
}

#[test]
fn what_may_not_be_the_name_is_refused_with_its_cause() {
    for (csv, cause) in [
        ("\"name\",\"key\"\n\\N,@\n", "NULL"),
        ("name\tkey\nNULL\t@\n", "NULL"),
        ("\"name\",\"key\"\nNA,@\n", "NULL"),
        ("name\tkey\nCORP\\\\ann\t@\n", "--backslashes"),
        ("name\tkey\nAnn\\tLee\t@\n", "--backslashes"),
        ("name,key\nO\\'Brien,@\n", "--backslashes"),
        ("name,key\n#N/A,@\n", "spreadsheet's error"),
        ("name,key\n4.47701E+11,@\n", "rounded"),
        ("name,key\nJosÃ©,@\n", "encoding"),
        ("name,key\n\"Ann \"Ace\" Lee\",@\n", "quotes"),
        ("name\tkey\n\"Ace\" Lee\t@\n", "quotes"),
        ("key,name\n@,\"Ann Le", "quotes"),
        ("key, name\n@, \"Ann Lee\n", "quotes"),
        ("key, name\n@, 'Ann Lee'\n", "quotes"),
        ("key, name\n@, “Ann Lee”\n", "quotes"),
        ("name,key\n# ann,@\n", "comment"),
        ("key,name,\n@,Lee, Ann\n", "separator"),
        ("key,name,note\n@,Lee, Ann,\n", "separator"),
    ] {
        let message = names_with(csv, None).unwrap_err().to_string();
        assert!(message.starts_with("list, line 2: ") && message.contains(cause), "{message}");
    }
}

#[test]
fn the_operator_can_say_what_a_backslash_is() {
    let read = |backslashes| names_with("name\tkey\nC\\\\ann\t@\n", Some(backslashes)).unwrap();
    assert_eq!(read(Backslashes::Escapes), ["C\\ann"]);
    assert_eq!(read(Backslashes::Literal), ["C\\\\ann"]);
}

#[test]
fn a_row_may_be_repeated_but_not_contradicted() {
    let rows = format!("name,key\nann,{0}\nbo,@\n\nann,{0}\ncy,@\n", "21".repeat(32));
    assert_eq!(names_with(&rows, None).unwrap(), ["ann", "bo", "cy"]);
    for clash in ["bo,@".into(), format!("di,{}", "09".repeat(32))] {
        let message = names_with(&format!("{rows}{clash}"), None).unwrap_err().to_string();
        assert!(message.contains("line 7: line 3 has the same name or key"), "{message}");
    }
}

#[test]
fn an_export_reads_back_whatever_its_names_look_like() {
    let names = ["\\N", "NULL", "NaN", "C\\\\a", "a\\\"b", "'a'", "=\"a\"", "#N/A", "Ã©", "1E+5"];
    let mut csv = Vec::new();
    let mut sheet = Sheet::new(&mut csv).unwrap();
    for (byte, name) in (9..).zip(names) {
        let key = format!("{byte:02x}").repeat(32).parse().unwrap();
        sheet.add(&crate::store::user(name.into(), key, [0; 6])).unwrap();
    }
    sheet.finish().unwrap();
    assert_eq!(names_with(str::from_utf8(&csv).unwrap(), None).unwrap(), names);
}
