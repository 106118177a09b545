//! Backups. The input is a whole one, or a tar archive that is then put in gzip.

use std::io::{Read, Write};
use std::path::{Component, Path};

use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use loopmix_setup::backup::archive::{Entry, Reader, Writer};

/// No file is named twice, or outside the state directory.
pub fn check(input: &[u8]) -> bool {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::none());
    encoder.write_all(input).expect("it writes to memory");
    let wrapped = encoder.finish().expect("it writes to memory");
    [input, &wrapped].into_iter().any(|backup| {
        let mut names = Vec::new();
        let take = |Entry { name, .. }: Entry<'_>| {
            assert!(Path::new(name).components().all(|part| matches!(part, Component::Normal(_))));
            assert!(!names.contains(&name.to_owned()));
            names.push(name.to_owned());
            Ok(())
        };
        let mut reader = Reader::new(backup);
        reader
            .start()
            .and_then(|(_, files)| files.each(take))
            .and_then(|()| reader.finish())
            .is_ok()
    })
}

/// A backup, and the archive in it.
pub fn seeds() -> Vec<Vec<u8>> {
    let mut backup = Vec::new();
    let write = |out| {
        let mut writer = Writer::start(out, "role = 'authority'", false)?;
        for name in ["identity.key", "last-signed", "topology/7.1.topology"] {
            writer.add(name, b"text")?;
        }
        writer.finish()
    };
    write(&mut backup).expect("it writes to memory");
    let mut archive = Vec::new();
    GzDecoder::new(&backup[..]).read_to_end(&mut archive).expect("it is gzip");
    vec![backup, archive]
}
