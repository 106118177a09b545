//! `loopmix sphinx`: unwraps packets from standard input, for tests of other implementations.

use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use loopmix_base::disk::text;
use loopmix_crypto::{Format, Geometry, Kernel, MAX_BATCH, Outcome, SecretKey, Unwrapper};
use serde::Serialize;

use crate::options::UsageError;
use crate::streams::{Input, Output, is_standard_input};

/// Enough for a packet of 32 MiB.
const MAX_LINE_BYTES: usize = 64 << 20;

#[derive(clap::Subcommand)]
pub(crate) enum Verb {
    /// Remove one layer of encryption from each input packet (a line of hex), and print JSON lines
    Unwrap {
        /// A file that holds the hop's X25519 secret key as 64 hex digits
        #[arg(long, value_name = "FILE")]
        key_file: PathBuf,
        /// The crypto kernel (CPU instruction set): auto, avx512, avx2 or portable
        #[arg(long, default_value = "auto")]
        kernel: Kernel,
        /// The packet format: sphinx or kem
        #[arg(long, default_value_t)]
        format: Format,
    },
}

#[derive(Serialize)]
#[serde(tag = "result", rename_all = "lowercase")]
enum Answer {
    Forward { replay_tag: String, address: String, delay_ns: u64, packet: String },
    Final { replay_tag: String, destination: String, identifier: String, payload: String },
    Rejected { reason: &'static str },
}

/// One line of input: a packet, or the reason why it is not one.
type Line = Result<(Geometry, Vec<u8>), &'static str>;

pub(crate) fn main(Verb::Unwrap { key_file, kernel, format }: &Verb) -> Result<()> {
    let problem = "--key-file: standard input has the packets; put the key in a file";
    ensure!(!is_standard_input(key_file), UsageError(problem.into()));
    let secret = text::read(key_file, 4096)
        .and_then(|text| loopmix_protocol::parse_hex(&text).context(key_file.display().to_string()))
        .map(SecretKey::from_bytes)
        .map_err(|cause| UsageError(format!("--key-file: {cause:#}")))?;
    let mut input = BufReader::with_capacity(1 << 20, text::decoding(Input::standard()?));
    let mut output = BufWriter::new(Output::standard()?);
    loop {
        let mut lines = read_batch(&mut input).context("cannot read standard input")?;
        if lines.is_empty() {
            return Ok(());
        }
        let same_size = |a: &Line, b: &Line| matches!((a, b), (Ok(a), Ok(b)) if a.0 == b.0);
        let runs = lines.chunk_by_mut(same_size);
        for answer in runs.flat_map(|run| unwrap(run, *kernel, *format, &secret)) {
            writeln!(output, "{}", serde_json::to_string(&answer)?)?;
        }
        output.flush()?;
    }
}

/// Blocks only for the first line, so that a program can send a line and wait for its answer.
fn read_batch(input: &mut BufReader<impl Read>) -> io::Result<Vec<Line>> {
    let mut lines = Vec::new();
    while lines.is_empty() || (lines.len() < MAX_BATCH && input.buffer().contains(&b'\n')) {
        let mut line = Vec::new();
        if input.take(MAX_LINE_BYTES as u64 + 1).read_until(b'\n', &mut line)? == 0 {
            break;
        } else if line.len() > MAX_LINE_BYTES {
            let limit = MAX_LINE_BYTES >> 20;
            return Err(io::Error::other(format!(
                "a line is longer than the limit of {limit} MiB"
            )));
        }
        lines.push(hex::decode(line.trim_ascii()).map_err(|_| "hex").and_then(|packet| {
            let hops = Geometry::DEFAULT.hops();
            let header = Geometry::DEFAULT.header_bytes();
            let geometry = Geometry::new(hops, packet.len().saturating_sub(header));
            Ok((geometry.map_err(|_| "size")?, packet))
        }));
    }
    Ok(lines)
}

/// `run` is one bad line, or packets of one size.
fn unwrap(run: &mut [Line], kernel: Kernel, format: Format, secret: &SecretKey) -> Vec<Answer> {
    let geometry = match run[0] {
        Ok((geometry, _)) => geometry,
        Err(reason) => return vec![Answer::Rejected { reason }],
    };
    let mut packets: Vec<_> = run.iter_mut().flatten().map(|(_, bytes)| &mut bytes[..]).collect();
    let mut outcomes = vec![Outcome::default(); packets.len()];
    let mut unwrapper = Unwrapper::new(kernel, geometry);
    unwrapper.set_format(format);
    unwrapper.unwrap(secret, &mut packets, &mut outcomes);
    let answer = |(outcome, packet): (Outcome, &mut [u8])| match outcome {
        Outcome::Forward { tag, address, delay_ns } => Answer::Forward {
            replay_tag: hex::encode(tag.as_bytes()),
            address: hex::encode(address),
            delay_ns,
            packet: hex::encode(packet),
        },
        Outcome::Final { tag, destination, identifier } => Answer::Final {
            replay_tag: hex::encode(tag.as_bytes()),
            destination: hex::encode(destination),
            identifier: hex::encode(identifier),
            payload: hex::encode(&packet[geometry.header_bytes()..]),
        },
        Outcome::Rejected(rejection) => Answer::Rejected { reason: rejection.as_str() },
    };
    outcomes.into_iter().zip(packets).map(answer).collect()
}
