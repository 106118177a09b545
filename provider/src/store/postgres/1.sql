-- Format version 1. A released step never changes; the next one goes in a file of its own.
--
-- A provider that the statistics have not seen yet is taken to have one row. Any index that begins
-- with `provider` then looks perfect, and a look-up reads all of its rows. So the keys begin with
-- something else, and the index by age has a condition that only expiry states.

CREATE TABLE loopmix_providers (
    id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    identity bytea NOT NULL UNIQUE,
    -- The last batch, and which of its pieces were stored, for when its commit went unconfirmed.
    last_batch bigint,
    last_stored boolean[]
);

CREATE TABLE loopmix_accounts (
    provider integer NOT NULL,
    id bigint NOT NULL,
    name text COLLATE "C" NOT NULL,
    key bytea NOT NULL CHECK (length(key) = 32),
    sent bigint NOT NULL DEFAULT 0,
    received bigint NOT NULL DEFAULT 0,
    rate_limited bigint NOT NULL DEFAULT 0,
    over_quota bigint NOT NULL DEFAULT 0,
    PRIMARY KEY (id, provider),
    UNIQUE (name, provider)
);

CREATE TABLE loopmix_mail (
    account bigint NOT NULL,
    serial bigint GENERATED ALWAYS AS IDENTITY,
    received bigint NOT NULL,
    provider integer NOT NULL,
    content smallint NOT NULL,
    identifier bytea NOT NULL CHECK (length(identifier) = 16),
    payload bytea NOT NULL,
    PRIMARY KEY (account, provider, serial)
) WITH (autovacuum_vacuum_scale_factor = 0.02);

-- Ciphertext does not compress.
ALTER TABLE loopmix_mail ALTER payload SET STORAGE PLAIN;

CREATE INDEX loopmix_mail_by_age ON loopmix_mail (provider, received) WHERE received >= 0;
