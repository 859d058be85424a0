//! The contents of one hosts file, indexed by name and by address.
//!
//! Block lists have a million lines, so a table has no allocation for each name: the names lie end
//! to end in one buffer, and the indexes hold 32-bit positions. hickory-resolver's reader keeps a
//! `Lookup` of whole records for each name, and does not say which line it skipped.

use std::hash::{BuildHasher, Hash};
use std::net::IpAddr;
use std::ops::Range;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use crate::config::error::expected;
use crate::wire::{NameBuf, NameRef};

/// The most names in one file, counting a name once for each of its addresses.
const MAX_ROWS: usize = 4_000_000;
/// The most addresses of one name.
pub const MAX_ADDRESSES: usize = 1024;

#[derive(Default)]
pub struct HostsTable {
    /// In wire form.
    names: Vec<u8>,
    rows: Vec<Row>,
    /// Every row, under the hash of its name.
    by_name: HashTable<u32>,
    /// The first row of each address.
    by_address: HashTable<u32>,
    /// Where in `names` each ancestor of a listed name starts.
    ancestors: HashTable<u32>,
    hasher: RandomState,
}

/// One name of one line.
pub struct Row {
    /// Where the name starts in the table's buffer.
    name: u32,
    pub line: u32,
    pub address: IpAddr,
}

impl HostsTable {
    /// Reads `text`, and calls `skipped` with the number of each bad line and what is wrong.
    pub fn parse(text: &str, mut skipped: impl FnMut(u32, String)) -> Self {
        // Growing an index means hashing all its names again, which takes a third of the time.
        let lines = text.lines().count().min(MAX_ROWS);
        let [by_name, by_address, ancestors] = [(); 3].map(|()| HashTable::with_capacity(lines));
        let mut table = Self { by_name, by_address, ancestors, ..Self::default() };
        for (line, number) in text.lines().zip(1..) {
            if let Err(reason) = table.add_line(line, number) {
                skipped(number, reason);
            }
        }
        table.shrink_to_fit();
        table
    }

    /// In the order of the file.
    pub fn rows(&self) -> &[Row] {
        &self.rows
    }

    pub fn name_of(&self, row: &Row) -> NameBuf {
        NameBuf::from_wire(name_at(&self.names, row.name)).expect("only names are stored")
    }

    /// The rows of a `name` in wire form, in no particular order.
    pub fn rows_of(&self, name: &[u8]) -> impl Iterator<Item = &Row> {
        let candidates = self.by_name.iter_hash(self.hash(name));
        candidates
            .map(|&row| &self.rows[row as usize])
            .filter(move |row| self.is_at(row.name, name))
    }

    pub fn first_row_of(&self, address: IpAddr) -> Option<&Row> {
        let candidates = self.by_address.iter_hash(self.hash(address));
        candidates.map(|&row| &self.rows[row as usize]).find(|row| row.address == address)
    }

    pub fn has_names_below(&self, name: NameRef<'_>) -> bool {
        self.is_ancestor(name.bytes())
    }

    /// Frees the room that was not needed. A block list, for one, has a single address.
    fn shrink_to_fit(&mut self) {
        let Self { names, rows, by_name, by_address, ancestors, hasher } = self;
        names.shrink_to_fit();
        rows.shrink_to_fit();
        by_name.shrink_to_fit(|&row| hasher.hash_one(name_at(names, rows[row as usize].name)));
        by_address.shrink_to_fit(|&row| hasher.hash_one(rows[row as usize].address));
        ancestors.shrink_to_fit(|&start| hasher.hash_one(name_at(names, start)));
    }

    fn add_line(&mut self, line: &str, number: u32) -> Result<(), String> {
        // Files that were joined with `cat` may have a byte-order mark at the start of any line.
        let line = line.trim_start_matches('\u{feff}');
        let mut words = line.split('#').next().unwrap_or(line).split_whitespace();
        let Some(address) = words.next() else {
            return Ok(());
        };
        let address = address.parse().map_err(|_| expected("an IP address", address))?;
        if words.clone().next().is_none() {
            return Err(format!("expected a name after {address}"));
        }
        if let Some(bad) = words.clone().find(|word| !is_host_name(word)) {
            return Err(expected("a host name of letters, digits, hyphens and underscores", bad));
        }
        words.try_for_each(|name| self.add_row(name, address, number))
    }

    fn add_row(&mut self, text: &str, address: IpAddr, line: u32) -> Result<(), String> {
        if self.rows.len() == MAX_ROWS {
            return Err(format!("the file has more than {MAX_ROWS} names"));
        }
        let name = self.push_name(text);
        let (mut is_repeat, mut count) = (false, 0);
        for known in self.rows_of(&self.names[name.clone()]) {
            is_repeat |= known.address == address;
            count += 1;
        }
        if is_repeat || count == MAX_ADDRESSES {
            self.names.truncate(name.start);
            let too_many = || format!("{text} has more than {MAX_ADDRESSES} addresses");
            return if is_repeat { Ok(()) } else { Err(too_many()) };
        }

        let is_new_address = !address.is_unspecified() && self.first_row_of(address).is_none();
        let index = self.rows.len() as u32;
        self.rows.push(Row { name: name.start as u32, line, address });
        let Self { names, rows, by_name, by_address, hasher, .. } = self;
        let name_hash = |&row: &u32| hasher.hash_one(name_at(names, rows[row as usize].name));
        by_name.insert_unique(hasher.hash_one(&names[name.clone()]), index, name_hash);
        if is_new_address {
            let address_hash = |&row: &u32| hasher.hash_one(rows[row as usize].address);
            by_address.insert_unique(address_hash(&index), index, address_hash);
        }
        self.add_ancestors(name);
        Ok(())
    }

    /// Appends a host name to the buffer, and returns where it is.
    fn push_name(&mut self, text: &str) -> Range<usize> {
        let start = self.names.len();
        for label in text.split_terminator('.') {
            self.names.push(label.len() as u8);
            self.names.extend(label.bytes().map(|byte| byte.to_ascii_lowercase()));
        }
        self.names.push(0);
        start..self.names.len()
    }

    fn add_ancestors(&mut self, Range { mut start, end }: Range<usize>) {
        while self.names[start] != 0 {
            start += 1 + usize::from(self.names[start]);
            if self.is_ancestor(&self.names[start..end]) {
                // Its own ancestors were added with it.
                return;
            }
            let hash = |&start: &u32| self.hasher.hash_one(name_at(&self.names, start));
            self.ancestors.insert_unique(self.hash(&self.names[start..end]), start as u32, hash);
        }
    }

    fn is_ancestor(&self, name: &[u8]) -> bool {
        self.ancestors.find(self.hash(name), |&start| self.is_at(start, name)).is_some()
    }

    /// A name in wire form is never the beginning of another, so no length is needed.
    fn is_at(&self, start: u32, name: &[u8]) -> bool {
        self.names[start as usize..].starts_with(name)
    }

    fn hash(&self, key: impl Hash) -> u64 {
        self.hasher.hash_one(key)
    }
}

/// The name that starts at `start`. Host names have no zero byte but their last.
fn name_at(names: &[u8], start: u32) -> &[u8] {
    names[start as usize..].split_inclusive(|&byte| byte == 0).next().unwrap_or_default()
}

fn is_host_name(text: &str) -> bool {
    let text = text.strip_suffix('.').unwrap_or(text);
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_');
    let is_label = |label: &str| (1..=63).contains(&label.len()) && label.bytes().all(is_allowed);
    text.len() <= 253 && text.split('.').all(is_label)
}
