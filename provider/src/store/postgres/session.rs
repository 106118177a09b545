//! A connection to PostgreSQL that is made again whenever it has broken.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use loopmix_base::database::Unavailable;
use loopmix_protocol::NodeId;
use postgres::{Client, Config, Error, Transaction};
use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio_postgres_rustls::MakeRustlsConnect;

/// The step to each format version from the one before.
const MIGRATIONS: [&str; 1] = [include_str!("1.sql")];

/// Changes that earlier releases can ignore. They are counted apart, so that providers which share
/// a database can be upgraded one at a time.
const ADDITIONS: [&str; 1] = [include_str!("addition-1.sql")];

/// Keeps providers that start together from migrating together.
const MIGRATION_LOCK: i64 = i64::from_be_bytes(*b"loopmix\0");

const PATIENCE: Duration = Duration::from_secs(5);

/// A server that is down is not asked more often than this.
const RECONNECT: Duration = Duration::from_millis(200);

pub(super) struct Session {
    config: Config,
    tls: MakeRustlsConnect,
    /// The URL without its password.
    shown: String,
    client: Option<Client>,
    failure: Option<(Instant, String)>,
}

impl Session {
    pub(super) fn new(mut config: Config, shown: String, ca_file: Option<&Path>) -> Result<Self> {
        config
            .application_name("loopmix")
            .connect_timeout(PATIENCE)
            .tcp_user_timeout(2 * PATIENCE)
            .keepalives_idle(PATIENCE);
        let mut roots = RootCertStore::empty();
        match ca_file {
            None => roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned()),
            Some(path) => {
                let pem = loopmix_base::disk::text::read(path, 1 << 20)?;
                roots.add_parsable_certificates(
                    CertificateDer::pem_slice_iter(pem.as_bytes()).flatten(),
                );
                ensure!(!roots.is_empty(), "{} holds no PEM certificate", path.display());
            }
        }
        #[allow(deprecated, reason = "it lacks post-quantum secrecy, as does all else here")]
        let tls = rustls::ClientConfig::builder_with_provider(
            rustls::crypto::ring::default_provider().into(),
        );
        let tls = tls
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_no_client_auth();
        Ok(Self { config, tls: MakeRustlsConnect::new(tls), shown, client: None, failure: None })
    }

    /// Brings the tables up to date, and returns the number under which `provider` has its rows.
    /// If it has none yet and `witness` exists, they have been lost.
    pub(super) fn migrate(&mut self, provider: &NodeId, witness: &Path) -> Result<i32> {
        let number = self.run(|client| {
            let mut all = client.transaction()?;
            all.execute("SELECT pg_advisory_xact_lock($1)", &[&MIGRATION_LOCK])?;
            all.batch_execute("SET LOCAL client_min_messages = warning")?;
            if apply(&mut all, "loopmix_versions", &MIGRATIONS)? > MIGRATIONS.len() {
                return Ok(Err("is from a later release; upgrade loopmix".to_owned()));
            }
            apply(&mut all, "loopmix_additions", &ADDITIONS)?;
            let identity = &provider.0[..];
            let sql = "INSERT INTO loopmix_providers (identity) VALUES ($1) ON CONFLICT DO NOTHING";
            if all.execute(sql, &[&identity])? > 0 && witness.exists() {
                return Ok(Err(format!(
                    "has none of this provider's accounts; check `users.store`, restore the database, \
                     or delete {} to start afresh",
                    witness.display()
                )));
            }
            let number = all
                .query_one("SELECT id FROM loopmix_providers WHERE identity = $1", &[&identity])?
                .try_get(0)?;
            all.commit().map(|()| Ok(number))
        })?;
        let number = number.map_err(|problem| anyhow!("{} {problem}", self.shown))?;
        if !witness.exists() {
            loopmix_base::disk::files::replace(witness, b"")?;
        }
        Ok(number)
    }

    pub(super) fn run<T>(
        &mut self,
        work: impl FnOnce(&mut Client) -> Result<T, Error>,
    ) -> Result<T> {
        let mut client = match self.client.take() {
            Some(client) => client,
            None => self.connect()?,
        };
        match work(&mut client) {
            Ok(value) => {
                self.client = Some(client);
                Ok(value)
            }
            // The connection goes with any error, since nobody knows what state it is in.
            Err(error) if is_passing(&error) => Err(Unavailable(self.describe(error)).into()),
            Err(error) => Err(anyhow!(self.describe(error))),
        }
    }

    fn connect(&mut self) -> Result<Client, Unavailable> {
        if let Some((_, cause)) = self.failure.as_ref().filter(|(at, _)| at.elapsed() < RECONNECT) {
            return Err(Unavailable(cause.clone()));
        }
        self.config.connect(self.tls.clone()).map_err(|error| {
            let cause = self.describe(error) + "; check the server, and `users.store`";
            self.failure = Some((Instant::now(), cause.clone()));
            Unavailable(cause)
        })
    }

    /// A server's detail can quote a row, which no log may show.
    fn describe(&self, error: Error) -> String {
        let brief = error.as_db_error().map(|error| error.message().to_owned());
        format!("{}: {}", self.shown, brief.unwrap_or_else(|| format!("{:#}", anyhow!(error))))
    }
}

/// Runs those of `steps` that the table `record` does not list yet. Returns how many it listed.
fn apply(all: &mut Transaction, record: &str, steps: &[&str]) -> Result<usize, Error> {
    all.batch_execute(&format!(
        "CREATE TABLE IF NOT EXISTS {record} (version integer PRIMARY KEY)"
    ))?;
    let done: i64 = all.query_one(&format!("SELECT count(*) FROM {record}"), &[])?.try_get(0)?;
    for (version, step) in (1_i32..).zip(steps).skip(done as usize) {
        all.batch_execute(step)?;
        all.execute(&format!("INSERT INTO {record} VALUES ($1)"), &[&version])?;
    }
    Ok(done as usize)
}

/// A broken connection, a lost race, a standby, or a server that is going down or timing out.
fn is_passing(error: &Error) -> bool {
    let classes = ["08", "25006", "40", "53300", "55P03", "57"];
    error.code().is_none_or(|code| classes.iter().any(|class| code.code().starts_with(class)))
}
