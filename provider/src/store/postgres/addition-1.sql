-- From this addition on, a row of mail whose account is the complement of an id is in its reply queue.

ALTER TABLE loopmix_accounts ADD COLUMN expired bigint NOT NULL DEFAULT 0;
