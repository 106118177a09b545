//! A backlog in the spool that is larger than the room on the store's disk.

use std::time::{Duration, SystemTime};

use loopmix_base::clock::{Moment, Now};
use loopmix_crypto::{Geometry, Kernel, PublicKey, SecureRng};
use loopmix_protocol::user::{AccountKey, Content, Missed};
use loopmix_router::{Mail, Paging};
use loopmix_testkit::on_small_disk;

use crate::account::Account;
use crate::config::UsersSection;
use crate::store::{Location, Want};
use crate::store_writer::WriterAction;
use crate::{Spool, Unopened};

const PACKETS: usize = 2000;

#[test]
fn a_backlog_goes_to_the_store_in_order_as_fast_as_room_is_freed() {
    let [disk, runtime] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    on_small_disk(disk.path(), 1500, || {
        let geometry = Geometry::default();
        let payload = &vec![0; geometry.payload_bytes()];
        let spool = Spool::open(&runtime.path().join("spool"), PACKETS, payload.len()).unwrap();
        let account = Account::new(AccountKey(PublicKey::from_bytes([9; 32])), Missed::default());
        let (queue, cursor) = (account.mail(), &mut spool.cursor(0, 1));
        for identifier in (0..PACKETS as u128).map(u128::to_le_bytes) {
            let mail = Mail { content: Content::Mail, identifier, payload };
            assert!(spool.put(cursor, (&account, queue), &mail, Moment::default(), false));
        }
        let (settings, rng) = (UsersSection::default(), &mut SecureRng::new());
        let workers = (1, Paging::OnDemand);
        let (provider, _) =
            Unopened::new(settings, (geometry, Kernel::best()), spool, workers, rng).unwrap();
        let location = Location::embedded(disk.path().into());
        let store = &mut *location.open().unwrap();
        let mut now = Now { moment: Moment::default(), wall: SystemTime::now() };
        let mut writer = provider.open(store, location, now.moment).unwrap().writer;

        let mut collected = Vec::new();
        for _ in 0..20 {
            now = now.plus(Duration::from_secs(1));
            while let Some(action) = writer.poll_action(now) {
                if let WriterAction::Store(operation) = action {
                    writer.handle_outcome(operation.perform(store), now.moment);
                }
            }
            let want = Want { queue, count: PACKETS, skip: Vec::new() };
            let found = store.oldest(&[&want]).unwrap().remove(0);
            store.delete(&Vec::from_iter(found.iter().map(|it| (queue, it.0)))).unwrap();
            collected.extend(found.iter().map(|it| u128::from_le_bytes(it.1.identifier)));
        }
        assert_eq!(collected.len(), PACKETS);
        assert!(collected.is_sorted());
    });
}
