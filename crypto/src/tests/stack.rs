//! That no kernel leaves anything on the stack below the part that is wiped after a batch.

use std::fs::File;
use std::hint::black_box;
use std::os::unix::fs::FileExt;

use rand::RngExt;

use super::{Mail, builder, mixed_mail, nodes, seeded, slices, unwrapper};
use crate::{Format, Geometry, Kernel, MAX_BATCH, Outcome};

const WATCHED_BYTES: usize = 256 * 1024;
/// The frames of the callers, which hold no secret and are not wiped.
const CALLERS_BYTES: usize = 16 * 1024;
/// The wipe itself calls `memset`, which leaves a return address.
const WIPES_OWN_BYTES: usize = 32;

#[inline(never)]
fn assert_leaves_no_trace<R>(kernel: Kernel, work: impl FnOnce() -> R) -> R {
    let memory = File::open("/proc/self/mem").unwrap();
    let mut stack = vec![0; WATCHED_BYTES - 2 * CALLERS_BYTES];
    let top = std::ptr::from_ref(black_box(&memory)).addr();
    zeroize::zeroize_stack::<WATCHED_BYTES>();
    let result = work();
    memory.read_exact_at(&mut stack, (top - WATCHED_BYTES + CALLERS_BYTES) as u64).unwrap();
    let left = stack.iter().filter(|&&byte| byte != 0).count();
    assert!(left <= WIPES_OWN_BYTES, "{kernel} left {left} bytes");
    result
}

#[test]
fn the_wipe_reaches_as_deep_as_any_kernel() {
    let rng = &mut seeded(40);
    let geometry = Geometry::DEFAULT;
    let nodes = nodes(rng, 2);
    let mut mail = mixed_mail(rng, geometry, &nodes, MAX_BATCH);
    mail.iter_mut().for_each(|mail| mail.fit(Format::Kem));
    let in_each_format = |kernel| Format::ALL.iter().map(move |&format| (kernel, format));
    for (kernel, format) in Kernel::available().into_iter().flat_map(in_each_format) {
        let mut builder = builder(kernel, geometry, format);
        let letters: Vec<_> = mail.iter().map(Mail::letter).collect();
        let mut packets = vec![vec![0; geometry.packet_bytes()]; MAX_BATCH];
        assert_leaves_no_trace(kernel, || builder.build(rng, &letters, &mut slices(&mut packets)))
            .unwrap();

        // Some of these are on the twist, and take the ladder as well as the comb.
        for packet in &mut packets[..16] {
            packet[..32].copy_from_slice(&rng.random::<[u8; 32]>());
        }
        let mut unwrapper = unwrapper(kernel, geometry, format);
        let mut outcomes = vec![Outcome::default(); MAX_BATCH];
        assert_leaves_no_trace(kernel, || {
            unwrapper.unwrap(&nodes[0], &mut slices(&mut packets), &mut outcomes)
        });
    }
}

#[test]
#[should_panic = "left"]
fn the_check_finds_a_planted_trace() {
    #[inline(never)]
    fn leave_a_trace() {
        black_box(&mut [1_u8; 4 * CALLERS_BYTES]);
    }
    assert_leaves_no_trace(Kernel::portable(), leave_a_trace);
}
