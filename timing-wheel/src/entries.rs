//! The items, and the singly linked lists that run through them.

use crate::Tick;

/// Where an item is stored. It stays there from insertion to removal.
pub(crate) type Index = u32;

/// The index of a list's first entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct List(Index);

impl List {
    pub(crate) const EMPTY: Self = Self(Index::MAX);

    pub(crate) fn is_empty(self) -> bool {
        self == Self::EMPTY
    }
}

#[derive(Debug)]
struct Entry<T> {
    deadline: Tick,
    rest: List,
    item: Option<T>,
}

#[derive(Debug)]
pub(crate) struct Entries<T> {
    entries: Box<[Entry<T>]>,
    free: List,
    len: usize,
}

impl<T> Entries<T> {
    pub(crate) fn new(capacity: Index) -> Self {
        let vacant = |_| Entry { deadline: Tick(0), rest: List::EMPTY, item: None };
        let mut all =
            Self { entries: (0..capacity).map(vacant).collect(), free: List::EMPTY, len: 0 };
        for index in (0..capacity).rev() {
            all.free = all.prepend(index, all.free);
        }
        all
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn capacity(&self) -> usize {
        self.entries.len()
    }

    /// Stores an item in an entry that is on no list.
    pub(crate) fn store(&mut self, deadline: Tick, item: T) -> Result<Index, T> {
        let Some((index, rest)) = self.split(self.free) else { return Err(item) };
        self.free = rest;
        self.len += 1;
        self.entries[index as usize] = Entry { deadline, rest: List::EMPTY, item: Some(item) };
        Ok(index)
    }

    /// Frees an entry that is on no list.
    pub(crate) fn remove(&mut self, index: Index) -> Option<(Tick, T)> {
        let item = self.entries[index as usize].item.take()?;
        self.free = self.prepend(index, self.free);
        self.len -= 1;
        Some((self.deadline(index), item))
    }

    pub(crate) fn deadline(&self, index: Index) -> Tick {
        self.entries[index as usize].deadline
    }

    /// The list made of `index` and then `rest`.
    pub(crate) fn prepend(&mut self, index: Index, rest: List) -> List {
        self.entries[index as usize].rest = rest;
        List(index)
    }

    /// A list's first entry, and the list of the others.
    pub(crate) fn split(&self, list: List) -> Option<(Index, List)> {
        self.entries.get(list.0 as usize).map(|entry| (list.0, entry.rest))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_adds_twelve_bytes_to_a_frame_and_a_flag() {
        type Held = ((u32, std::num::NonZeroU32), bool);
        assert_eq!((size_of::<Held>(), size_of::<Entry<Held>>()), (12, 24));
    }
}
