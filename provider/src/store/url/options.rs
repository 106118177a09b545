//! libpq's connection options, and which of their values a provider can honour.

/// What an option may be set to.
enum Takes {
    Text,
    Number,
    OneOf(&'static [&'static str]),
    /// Nothing. It comes with what to do instead.
    Nothing(&'static str),
}

use Takes::{Nothing, Number, OneOf, Text};

const FLAG: Takes = OneOf(&["0", "1"]);
const REMOVE: Takes = Nothing("remove it");
const USE_PASSWORD: Takes = Nothing("log in with a password, or with `sslcert` and `sslkey`");
const NO_REVOCATION: Takes = Nothing("give the server's own certificate as `sslrootcert`");

/// All of PostgreSQL 18's.
const OPTIONS: [(&str, Takes); 52] = [
    ("application_name", Text),
    ("channel_binding", OneOf(&["disable", "prefer", "require"])),
    ("connect_timeout", Number),
    ("dbname", Text),
    ("fallback_application_name", Text),
    ("host", Text),
    ("hostaddr", Text),
    ("keepalives", Number),
    ("keepalives_count", Number),
    ("keepalives_idle", Number),
    ("keepalives_interval", Number),
    ("load_balance_hosts", OneOf(&["disable", "random"])),
    ("options", Text),
    ("password", Text),
    ("port", Text),
    ("ssl_max_protocol_version", OneOf(&["TLSv1.2", "TLSv1.3"])),
    ("ssl_min_protocol_version", OneOf(&["TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"])),
    ("sslcert", Text),
    ("sslkey", Text),
    ("sslmode", OneOf(&["disable", "allow", "prefer", "require", "verify-ca", "verify-full"])),
    ("sslnegotiation", OneOf(&["postgres", "direct"])),
    ("sslrootcert", Text),
    ("sslsni", FLAG),
    ("tcp_user_timeout", Number),
    ("user", Text),
    // These values ask for what a provider does anyway, or for nothing that concerns it.
    ("client_encoding", Text),
    ("gssdelegation", FLAG),
    ("gssencmode", OneOf(&["disable", "prefer"])),
    ("gsslib", Text),
    ("krbsrvname", Text),
    ("max_protocol_version", OneOf(&["3.0", "3.2", "latest"])),
    ("min_protocol_version", OneOf(&["3.0"])),
    ("replication", OneOf(&["0", "false", "no", "off"])),
    ("sslcertmode", OneOf(&["allow"])),
    ("sslcompression", FLAG),
    ("target_session_attrs", OneOf(&["any", "primary", "read-write"])),
    // To ignore one of these would drop a check, or connect in some other way than was meant.
    ("oauth_client_id", USE_PASSWORD),
    ("oauth_client_secret", USE_PASSWORD),
    ("oauth_issuer", USE_PASSWORD),
    ("oauth_scope", USE_PASSWORD),
    ("passfile", Nothing("put the password in the URL")),
    ("require_auth", Nothing("use `channel_binding=require` to insist on SCRAM")),
    ("requirepeer", REMOVE),
    ("requiressl", Nothing("use `sslmode`")),
    ("scram_client_key", USE_PASSWORD),
    ("scram_server_key", USE_PASSWORD),
    ("service", Nothing("put the service's settings in the URL")),
    ("ssl", Nothing("use `sslmode`")),
    ("sslcrl", NO_REVOCATION),
    ("sslcrldir", NO_REVOCATION),
    ("sslkeylogfile", REMOVE),
    ("sslpassword", Nothing("decrypt the key with `openssl pkey`, and keep that file private")),
];

fn find(name: &str) -> Option<&'static (&'static str, Takes)> {
    // Configs in use have this spelling, which libpq lacks.
    let name = if name == "keepalives_retries" { "keepalives_count" } else { name };
    OPTIONS.iter().find(|(known, _)| *known == name)
}

pub(super) fn exists(name: &str) -> bool {
    find(name).is_some()
}

/// Returns the option's usual name. No error quotes the value, which may be part of a password.
pub(super) fn check(name: &str, value: &str) -> Result<&'static str, String> {
    let Some((usual, takes)) = find(name) else {
        return Err(format!("PostgreSQL has no option `{name}`; correct or remove it"));
    };
    match takes {
        Number if value.parse::<i64>().is_err() => Err(format!("`{name}` must be a whole number")),
        OneOf(values) if !values.contains(&value) => {
            Err(format!("for a provider, `{name}` must be one of: {}", values.join(", ")))
        }
        Nothing(remedy) => Err(format!("the option `{name}` is not supported; {remedy}")),
        Text | Number | OneOf(_) => Ok(usual),
    }
}
