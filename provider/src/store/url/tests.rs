use super::*;

fn parse(rest: &str) -> Result<StoreUrl, String> {
    format!("postgres://{rest}").parse()
}

#[test]
fn each_form_that_psql_takes_means_the_same() {
    for (given, meant) in [
        ("u@db.example/d", "u@db.example:5432/d?sslmode=require"),
        ("u@localhost/d?sslmode=allow", "u@localhost:5432/d?sslmode=disable"),
        ("u@localhost,b:6/d?sslmode=prefer", "u@localhost:5432,b:6/d?sslmode=require"),
        ("u@[::1]:7,[::1]/d", "u@[::1]:7,[::1]:5432/d?sslmode=disable"),
        ("u@a,b/d?port=6", "u@a:6,b:6/d?sslmode=require"),
        ("/d?host=a,b&port=6,7&user=u", "u@a:6,b:7/d?sslmode=require"),
        ("u@/d?host=a&host=b&port=6", "u@a:6,b:6/d?sslmode=require"),
        ("u@a:6/d?host=b&port=7", "u@a:6,b:7/d?sslmode=require"),
        ("u@:6/d?host=/tmp", "u@%2Ftmp:6/d?sslmode=disable"),
        ("/d", "@%2Fvar%2Frun%2Fpostgresql:5432/d?sslmode=disable"),
        ("a?user=u@b&dbname=d&password=p", "u%40b:***@a:5432/d?sslmode=require"),
        ("/?hostaddr=192.0.2.1", "@192.0.2.1:5432/?sslmode=require&hostaddr=192.0.2.1"),
        ("localhost?sslrootcert=/a%20b", "@localhost:5432/?sslmode=require&sslrootcert=/a%20b"),
        ("a?keepalives_retries=2", "@a:5432/?keepalives_count=2&sslmode=require"),
        (
            "a?target_session_attrs=primary&sslmode=verify-ca&",
            "@a:5432/?sslmode=verify-ca&target_session_attrs=primary",
        ),
    ] {
        assert_eq!(parse(given).unwrap().to_string(), format!("postgres://{meant}"));
    }
}

#[test]
fn a_password_is_decoded_and_may_have_bare_punctuation() {
    for (given, meant) in
        [("ab%2Fcd", &b"ab/cd"[..]), ("a/b?c=d:#%", b"a/b?c=d:#%"), ("%ff", b"\xff")]
    {
        assert_eq!(parse(&format!("u:{given}@a/d")).unwrap().password.unwrap(), meant);
    }
}

#[test]
fn what_cannot_be_honoured_is_refused_by_name_and_not_quoted() {
    for option in [
        "target_session_attrs=standby",
        "target_session_attrs=read-only",
        "target_session_attrs=prefer-standby",
        "gssencmode=require",
        "sslmode=secret",
        "sslpassword=secret",
        "sslcrl=secret",
        "sslcert=secret",
        "passfile=secret",
        "service=secret",
        "require_auth=secret",
        "connect_timeout=secret",
        "hostaddr=secret",
        "port=secret",
        "port=1,2,3",
        "pgbouncer=true",
    ] {
        let refusal = parse(&format!("u:secret@a/d?{option}")).unwrap_err();
        let (name, _) = option.split_once('=').unwrap();
        assert!(refusal.contains(&format!("`{name}`")) && !refusal.contains("secret"), "{refusal}");
    }
    assert!(parse("u:top@secret@a/d").unwrap_err().contains("%40"));
}
