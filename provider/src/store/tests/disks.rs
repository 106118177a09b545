//! The embedded store on a disk that is full, and in a file that is damaged.

use std::fs;
use std::path::Path;

use loopmix_testkit::{fill_disk, on_small_disk};

use super::*;

/// Stores mail until the disk is full, and says how many packets that took.
fn flood(store: &mut dyn Store, queue: Queue) -> usize {
    let mut commit = || store.commit(&batch(mail(queue, 1..=50)), Arrival::at(at(0))).is_ok();
    // As the store writer does, it tries again. By then the log has given its room back.
    50 * (0..1000).take_while(|_| commit() || commit()).count()
}

fn collect(store: &mut dyn Store, queue: Queue, count: usize) -> usize {
    let oldest = store.oldest(&[&Want { queue, count, skip: Vec::new() }]).unwrap().remove(0);
    store.delete(&Vec::from_iter(oldest.iter().map(|(serial, _)| (queue, *serial)))).unwrap().len()
}

/// Another program takes all the room that there is after each step.
#[test]
fn all_that_frees_room_works_on_a_full_disk_and_new_mail_can_use_it() {
    let (dir, place) = provider(None);
    on_small_disk(dir.path(), 6 << 10, || {
        let restart = || {
            fill_disk(dir.path());
            place.check().and_then(|()| place.open()).unwrap()
        };
        let mut store = place.open().unwrap();
        add(&mut *store, &[("ann", 1)]).unwrap();
        // Each user has a packet on every page, so that a deletion changes many.
        let mixed = (0..600).flat_map(|_| [mail(ANN, [1]), mail(BEN, [2])].concat());
        deliver(&mut *store, mixed.collect(), 0);
        let flooded = flood(&mut *store, BEN);
        assert!(flooded > 1000, "{flooded}");
        for _ in 0..10 {
            fill_disk(dir.path());
            assert_eq!(collect(&mut *store, ANN, 10), 10);
        }
        drop(store);
        let store = &mut *restart();
        assert_eq!(collect(store, ANN, 1000), 500);
        fill_disk(dir.path());
        assert_eq!(place.open().unwrap().remove_account("ann").unwrap(), Some(key(1)));
        deliver(store, mail(ANN, 1..=50), 5);

        fill_disk(dir.path());
        let rounds = std::iter::repeat_with(|| store.expire(before(1)).unwrap().len());
        assert_eq!(rounds.take_while(|&count| count > 0).sum::<usize>(), 600 + flooded);
        assert_eq!(marks(store, ANN), Vec::from_iter(1..=50));
        assert!(flood(store, BEN) > flooded);
    });
}

/// Flips a bit in so many of these `bytes` in `file`.
fn damage(file: &Path, bytes: &[u8], count: usize) {
    let mut content = fs::read(file).unwrap();
    let at = content.windows(bytes.len()).position(|window| window == bytes).unwrap();
    content[at..][..count].iter_mut().for_each(|byte| *byte ^= 1);
    fs::write(file, content).unwrap();
}

fn accounts(store: &mut dyn Store) -> Vec<AccountKey> {
    let mut keys = Vec::new();
    store.each_account(&mut |key, _| keys.push(key)).map(|()| keys).unwrap()
}

/// It is version 2, after a provider has started on it.
#[test]
fn version_3_opens_whole_even_with_a_bit_of_an_account_flipped() {
    let (_dir, place) = provider(None);
    let file = place.state_dir.join(FILE);
    fs::write(&file, include_bytes!("../../../tests/fixtures/v3-mail.db")).unwrap();
    damage(&file, key(1).0.as_bytes(), 1);
    assert_is_version_2(&mut *place.open().unwrap());
}

#[test]
fn earlier_versions_get_checksums_when_the_provider_starts() {
    let v1 = include_bytes!("../../../tests/fixtures/v1-mail.db");
    let v2 = include_bytes!("../../../tests/fixtures/v2-mail.db");
    let checks: [fn(&mut dyn Store); 2] = [assert_is_version_1, assert_is_version_2];
    for (fixture, assert_is_whole) in [&v1[..], &v2[..]].into_iter().zip(checks) {
        let (_dir, place) = provider(None);
        let file = place.state_dir.join(FILE);
        fs::write(&file, fixture).unwrap();
        place.check().unwrap();
        damage(&file, key(1).0.as_bytes(), 1);
        let store = &mut *place.open().unwrap();
        assert_eq!(accounts(store), [key(1)]);
        assert_is_whole(store);
    }
}

#[test]
fn a_damaged_packet_holds_up_no_other_user_and_a_restart_frees_its_own() {
    let (_dir, place) = provider(None);
    let mut store = place.open().unwrap();
    deliver(&mut *store, [mail(ANN, 1..=30), mail(BEN, 31..=60)].concat(), 0);
    let serials = |queue| mailbox(&mut *store, queue).into_iter().map(move |it| (queue, it.0));
    let all = Vec::from_iter([ANN, BEN].into_iter().flat_map(serials));
    drop(store);
    damage(&place.state_dir.join(FILE), &[14; 1024], 2);

    let mut store = place.open().unwrap();
    let wants = [ANN, BEN].map(|queue| Want { queue, count: 100, skip: Vec::new() });
    let found = store.oldest(&wants.each_ref()).unwrap();
    assert_eq!([found[0].len(), found[1].len()], [12, 30]);
    assert!(place.damage_warning().unwrap().contains("mail.db is damaged; restart"));
    assert_eq!(store.delete(&[&all[13..14], &all[30..]].concat()).unwrap().len(), 30);
    deliver(&mut *store, mail(BEN, [61]), 0);
    drop(store);

    place.check().unwrap();
    let store = &mut *place.open().unwrap();
    assert_eq!(marks(store, ANN), Vec::from_iter((1..=12).chain(16..=30)));
    assert_eq!(marks(store, BEN), [61]);
    assert!(place.damage_warning().unwrap().contains("mail.db.damaged"));
    fs::remove_file(place.state_dir.join("mail.db.damaged")).unwrap();
    assert_eq!(place.damage_warning(), None);
}
