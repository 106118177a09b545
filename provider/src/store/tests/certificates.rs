//! The certificates that PostgreSQL's users make, under each `sslmode`.

use std::fs;

use loopmix_testkit::Programs;

use super::*;

const NEW_KEY: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";

/// A server, and a folder of keys and certificates.
struct Lab {
    server: Postgres,
    programs: Programs,
    files: TempDir,
}

impl Lab {
    fn start() -> Option<Self> {
        let (server, programs) = (Postgres::start()?, Programs::find("openssl")?);
        Some(Self { server, programs, files: tempfile::tempdir().unwrap() })
    }

    /// Makes NAME.key and NAME.crt. It is self-signed, and an authority, unless `flags` say otherwise.
    fn issue(&self, name: &str, flags: &str) {
        let line = format!("req -x509 {NEW_KEY} -keyout {name}.key -out {name}.crt {flags}");
        let mut openssl = self.programs.command("openssl");
        let made = openssl.args(line.split(' ')).current_dir(&self.files).output().unwrap();
        assert!(made.status.success(), "{made:?}");
    }

    fn read(&self, file: &str) -> Vec<u8> {
        fs::read(self.files.path().join(file)).unwrap()
    }

    fn serve(&mut self, name: &str) {
        self.server.put_file("server.key", self.read(&format!("{name}.key")));
        self.server.put_file("server.crt", self.read(&format!("{name}.crt")));
        self.server.crash();
        self.server.resume();
    }

    /// Connects to the server under the name `host`. An empty `refusal` means that this works.
    #[track_caller]
    fn expect(&self, host: &str, options: &str, refusal: &str) {
        let url = self.server.url().replace("127.0.0.1", host) + "?hostaddr=127.0.0.1&" + options;
        let (_dir, mut place) = provider(Some(&url));
        place.url.iter_mut().for_each(|url| url.resolve_paths(|file| self.files.path().join(file)));
        let error = place.open().err().map(|error| format!("{error:#}")).unwrap_or_default();
        let cause = error.rsplit("hostaddr=").next().unwrap();
        assert!(cause.contains(refusal) && cause.is_empty() == refusal.is_empty(), "{error}");
    }
}

#[test]
fn a_certificate_is_trusted_as_the_url_says_or_refused_with_a_remedy() {
    let Some(mut lab) = Lab::start() else { return };
    let remedy = "add `sslrootcert=FILE`";
    lab.issue("self", "-subj /CN=db.test");
    lab.issue("impostor", "-subj /CN=db.test");
    lab.serve("self");
    lab.expect("db.test", "", remedy);
    lab.expect("db.test", "sslmode=verify-ca", remedy);
    lab.expect("db.test", "sslrootcert=impostor.crt", remedy);
    lab.expect("db.test", "sslrootcert=self.crt&sslmode=verify-full&channel_binding=require", "");
    lab.expect("other.test", "sslrootcert=self.crt", "");
    lab.expect("other.test", "sslrootcert=self.crt&sslmode=verify-full", "another name");
    lab.expect("db.test", "sslrootcert=absent.crt", "`sslrootcert`: cannot read");

    lab.issue("ca", "-subj /CN=authority");
    let signed = "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE";
    lab.issue(
        "signed",
        &format!("{signed} -subj /CN=other.test -addext subjectAltName=DNS:db.test"),
    );
    lab.issue("user", &format!("{signed} -subj /CN=loopmix"));
    lab.server.put_file("ca.crt", lab.read("ca.crt"));
    lab.server.sql("ALTER SYSTEM SET ssl_ca_file = 'ca.crt'");
    let rules = "hostssl template1 all all cert\nhost postgres all all scram-sha-256\n";
    lab.server.put_file("pg_hba.conf", rules);
    lab.serve("signed");
    lab.expect("db.test", "sslrootcert=ca.crt&sslmode=verify-full", "");
    lab.expect("db.test", "sslrootcert=self.crt&sslmode=verify-ca", remedy);
    lab.expect("other.test", "sslrootcert=ca.crt&sslmode=verify-ca", "");
    lab.expect("other.test", "sslrootcert=ca.crt", "another name");
    lab.expect("db.test", "sslrootcert=ca.crt&ssl_max_protocol_version=TLSv1.2", "");
    lab.expect("db.test", "sslrootcert=ca.crt&dbname=template1", "client certificate");
    lab.expect(
        "db.test",
        "sslrootcert=ca.crt&dbname=template1&sslcert=user.crt&sslkey=user.key",
        "",
    );
}
