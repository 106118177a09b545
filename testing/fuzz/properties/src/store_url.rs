//! The URL of a PostgreSQL store. The input is the text.

use loopmix_provider::store::StoreUrl;

/// A URL, as it is shown, reads back the same.
pub fn check(input: &[u8]) -> bool {
    let Ok(url) = String::from_utf8_lossy(input).parse::<StoreUrl>() else { return false };
    let shown = url.to_string();
    let again: StoreUrl = shown.parse().expect("what is shown is a URL");
    assert_eq!((again.to_string(), again.is_unix_socket()), (shown, url.is_unix_socket()));
    true
}

/// Each way to name servers.
pub fn seeds() -> Vec<Vec<u8>> {
    let urls = [
        "postgres://u:p%2Fq@a:1,[::1],b/d?sslmode=verify-ca&sslrootcert=ca.pem",
        "postgresql:///d?host=/tmp,a&port=1,2&user=u@v&options=-c%20a%3Db",
        "postgres://%2Ftmp,a?hostaddr=,192.0.2.1&connect_timeout=3&password=p",
    ];
    urls.map(Vec::from).into()
}
