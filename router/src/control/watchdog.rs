//! A heartbeat watchdog, which notices a thread that is alive but does nothing.

/// Turns of the control thread, about 3 s and 30 s. They are counted in place of time so that a
/// pause of the whole process, or of its virtual machine, accuses nobody.
const STALLED: u32 = 60;
const HOPELESS: u32 = 600;

/// Watches counters that healthy threads raise at least once a second.
#[derive(Default)]
pub(super) struct Watchdog {
    /// Each thread's last count, and for how many turns it has stood.
    heartbeats: Vec<(u64, u32)>,
}

impl Watchdog {
    pub(super) fn listen(&mut self, heartbeats: impl Iterator<Item = u64>) {
        for (index, heartbeat) in heartbeats.enumerate() {
            match self.heartbeats.get_mut(index) {
                Some((last, silence)) if *last == heartbeat => *silence = silence.saturating_add(1),
                Some(changed) => *changed = (heartbeat, 0),
                None => self.heartbeats.push((heartbeat, 0)),
            }
        }
    }

    pub(super) fn is_stalled(&self) -> bool {
        self.heartbeats.iter().any(|&(_, silence)| silence >= STALLED)
    }

    pub(super) fn is_hopeless(&self) -> bool {
        self.heartbeats.iter().any(|&(_, silence)| silence >= HOPELESS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_silent_thread_is_enough_and_it_can_recover() {
        let mut watchdog = Watchdog::default();
        let mut verdict_after = |turns, stuck_at| {
            (0..turns).for_each(|turn| watchdog.listen([turn / 20, stuck_at].into_iter()));
            (watchdog.is_stalled(), watchdog.is_hopeless())
        };
        assert_eq!(verdict_after(60, 1), (false, false));
        assert_eq!(verdict_after(1, 1), (true, false));
        assert_eq!(verdict_after(1, 2), (false, false));
        assert_eq!(verdict_after(600, 2), (true, true));
    }
}
