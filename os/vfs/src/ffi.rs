//! Puts the layer under SQLite, by wrapping four methods of the files of its `unix` VFS.

use std::cell::Cell;
use std::ffi::{CStr, OsStr, c_char, c_int, c_void};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::OnceLock;
use std::{ptr, slice};

use rusqlite::ffi::{self, sqlite3_file, sqlite3_io_methods, sqlite3_vfs};
use rusqlite::{Connection, OpenFlags};

use crate::{Result, checksum, database_file, log_file, salvage_request};

const NAME: &CStr = c"loopmix";

/// Opens the file at `path` through the layer. If it is empty, its pages will have checksums.
pub fn open(path: &Path) -> rusqlite::Result<Connection> {
    static REGISTERED: OnceLock<c_int> = OnceLock::new();
    REGISTERED.get_or_init(register);
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let db = Connection::open_with_flags_and_vfs(path, flags, NAME)?;
    // The log stays when the database is closed, and so keeps its room for the next start.
    let settings = [
        (ffi::SQLITE_FCNTL_PERSIST_WAL, 1),
        (ffi::SQLITE_FCNTL_RESERVE_BYTES, checksum::TRAILER as c_int),
    ];
    for (setting, mut value) in settings {
        // SAFETY: the connection is open, and both settings take a pointer to an `int`.
        unsafe {
            ffi::sqlite3_file_control(db.handle(), ptr::null(), setting, (&raw mut value).cast())
        };
    }
    Ok(db)
}

/// Whether the pages of a database from [`open`] are checked. Earlier releases left no room for it.
pub fn has_checksums(db: &Connection) -> bool {
    let mut raw: *mut sqlite3_file = ptr::null_mut();
    let wanted = ffi::SQLITE_FCNTL_FILE_POINTER;
    // SAFETY: the connection is open, and this request writes one pointer, to its file. That is
    // one of ours if its methods are where `open_file` puts them.
    unsafe {
        ffi::sqlite3_file_control(db.handle(), ptr::null(), wanted, (&raw mut raw).cast());
        !raw.is_null()
            && (*raw).pMethods.cast() == raw.wrapping_byte_add(file_offset()).cast_const()
            && File::of(raw).is_sealed().get()
    }
}

fn unix_vfs() -> *mut sqlite3_vfs {
    // SAFETY: the name ends in a zero.
    unsafe { ffi::sqlite3_vfs_find(c"unix".as_ptr()) }
}

/// Where a [`File`] lies in the memory that SQLite gives a file: after that of the `unix` VFS.
fn file_offset() -> usize {
    // SAFETY: SQLite is built into the program with this VFS, which is never freed.
    (unsafe { (*unix_vfs()).szOsFile } as usize).next_multiple_of(align_of::<File>())
}

fn register() -> c_int {
    let layer = sqlite3_vfs {
        szOsFile: (file_offset() + size_of::<File>()) as c_int,
        zName: NAME.as_ptr(),
        pNext: ptr::null_mut(),
        xOpen: Some(open_file),
        // SAFETY: as in `file_offset`. Its other methods work the same on a copy.
        ..unsafe { *unix_vfs() }
    };
    // SAFETY: the VFS is leaked, so it outlives every connection.
    unsafe { ffi::sqlite3_vfs_register(Box::leak(Box::new(layer)), 0) }
}

/// An open database file or log. Its methods are those of the file beneath the layer.
///
/// SQLite uses a connection's files on one thread at a time, and closes the log first.
#[repr(C)]
pub(crate) struct File {
    /// First, so that SQLite's pointer to them is also one to this.
    methods: sqlite3_io_methods,
    beneath: &'static sqlite3_io_methods,
    raw: *mut sqlite3_file,
    name: *const c_char,
    /// The database's file, which is `raw` unless this is its log.
    database: *mut sqlite3_file,
    is_sealed: Cell<bool>,
    pages: Cell<u32>,
    has_warned: Cell<bool>,
    is_in_checkpoint: Cell<bool>,
}

/// Calls a method of the file beneath a [`File`].
macro_rules! call {
    ($file:expr, $method:ident $(, $argument:expr)*) => {
        match $file.beneath.$method.map(|method| method($file.raw $(, $argument)*)) {
            Some(ffi::SQLITE_OK) => Ok(()),
            code => Err(code.unwrap_or(ffi::SQLITE_MISUSE)),
        }
    };
}

impl File {
    /// # Safety
    ///
    /// `raw` must have been wrapped by [`open_file`], and stay open while the result is used.
    unsafe fn of<'a>(raw: *mut sqlite3_file) -> &'a Self {
        // SAFETY: `open_file` has pointed its methods at the start of a `File`.
        unsafe { &*(*raw).pMethods.cast() }
    }

    pub(crate) fn database(&self) -> &Self {
        // SAFETY: the same VFS has opened the database, which outlives its log.
        unsafe { Self::of(self.database) }
    }

    /// Whether the database's pages have checksums, as its first page said when it was last read.
    pub(crate) fn is_sealed(&self) -> &Cell<bool> {
        &self.database().is_sealed
    }

    /// The database's size, as its first page said when it was last read or written.
    pub(crate) fn pages(&self) -> &Cell<u32> {
        &self.database().pages
    }

    /// Whether SQLite is copying pages from the log to the database's file.
    pub(crate) fn is_in_checkpoint(&self) -> bool {
        self.database().is_in_checkpoint.get()
    }

    /// What lies past the end is read as zeros, with an error.
    pub(crate) fn read(&self, buffer: &mut [u8], offset: u64) -> Result {
        // SAFETY: the file is open, and the buffer has this length.
        unsafe { call!(self, xRead, buffer.as_mut_ptr().cast(), buffer.len() as _, offset as _) }
    }

    pub(crate) fn write(&self, bytes: &[u8], offset: u64) -> Result {
        // SAFETY: as for `read`.
        unsafe { call!(self, xWrite, bytes.as_ptr().cast(), bytes.len() as _, offset as _) }
    }

    pub(crate) fn write_zeros(&self, range: Range<u64>) -> Result {
        // The file beneath takes less than 128 KiB at a time.
        static ZEROS: [u8; 1 << 16] = [0; _];
        range.clone().step_by(ZEROS.len()).try_for_each(|offset| {
            self.write(&ZEROS[..(range.end - offset).min(ZEROS.len() as u64) as usize], offset)
        })
    }

    pub(crate) fn truncate(&self, size: u64) -> Result {
        // SAFETY: the file is open.
        unsafe { call!(self, xTruncate, size as _) }
    }

    pub(crate) fn sync(&self) -> Result {
        // SAFETY: the file is open.
        unsafe { call!(self, xSync, ffi::SQLITE_SYNC_NORMAL) }
    }

    pub(crate) fn size(&self) -> Result<u64> {
        let mut size = 0;
        // SAFETY: the file is open, and the method writes one number.
        unsafe { call!(self, xFileSize, &raw mut size) }.map(|()| size as u64)
    }

    /// Runs `work` while nothing else can write to this database file. It is skipped if another
    /// connection is in a checkpoint, or if there is no shared log to lock.
    pub(crate) fn between_checkpoints(&self, work: impl FnOnce() -> Result) -> Result {
        const CHECKPOINT_LOCK: c_int = 1;
        let set = |action| {
            // SAFETY: the file is open, and the method fails cleanly without shared memory.
            unsafe { call!(self, xShmLock, CHECKPOINT_LOCK, 1, action | ffi::SQLITE_SHM_EXCLUSIVE) }
        };
        if set(ffi::SQLITE_SHM_LOCK).is_err() {
            return Ok(());
        }
        let result = work();
        set(ffi::SQLITE_SHM_UNLOCK).and(result)
    }

    pub(crate) fn warn_of_correction(&self) {
        if !self.has_warned.replace(true) {
            let name = self.path().display();
            log::warn!("corrected a damaged byte in {name}; check this host's disk and memory");
        }
    }

    pub(crate) fn report_loss(&self) {
        let _ = std::fs::File::create_new(salvage_request(self.database().path()));
        let name = self.path().display();
        log::error!("a page of {name} is damaged; restart this member, which saves all the others");
    }

    fn path(&self) -> &Path {
        // SAFETY: SQLite keeps the name, which ends in a zero, until it closes the file.
        OsStr::from_bytes(unsafe { CStr::from_ptr(self.name) }.to_bytes()).as_ref()
    }

    fn is_log(&self) -> bool {
        self.raw != self.database
    }
}

unsafe extern "C" fn open_file(
    _: *mut sqlite3_vfs,
    name: *const c_char,
    raw: *mut sqlite3_file,
    flags: c_int,
    flags_out: *mut c_int,
) -> c_int {
    let unix = unix_vfs();
    // SAFETY: the arguments are SQLite's own, and `raw` has the size that `register` asked for,
    // aligned for pointers. A file that has opened has methods, which are static. The name of a log
    // leads to its database.
    unsafe {
        let open = (*unix).xOpen;
        let code = open.map_or(ffi::SQLITE_MISUSE, |open| open(unix, name, raw, flags, flags_out));
        let database = match flags & (ffi::SQLITE_OPEN_MAIN_DB | ffi::SQLITE_OPEN_WAL) {
            _ if code != ffi::SQLITE_OK || name.is_null() => return code,
            ffi::SQLITE_OPEN_MAIN_DB => raw,
            ffi::SQLITE_OPEN_WAL => ffi::sqlite3_database_file_object(name),
            _ => return code,
        };
        let beneath = &*(*raw).pMethods;
        let methods = sqlite3_io_methods {
            // Version 3 would let SQLite map the file, and so read pages unchecked.
            iVersion: beneath.iVersion.min(2),
            xRead: Some(read),
            xWrite: Some(write),
            xTruncate: Some(truncate),
            xFileControl: Some(control),
            ..*beneath
        };
        let file = raw.byte_add(file_offset()).cast::<File>();
        file.write(File {
            methods,
            beneath,
            raw,
            name,
            database,
            is_sealed: true.into(),
            pages: 0.into(),
            has_warned: false.into(),
            is_in_checkpoint: false.into(),
        });
        (*raw).pMethods = file.cast();
        code
    }
}

unsafe extern "C" fn read(raw: *mut sqlite3_file, to: *mut c_void, size: c_int, at: i64) -> c_int {
    // SAFETY: only wrapped files have this method. SQLite lends a buffer of this size, which is
    // initialised here before it becomes a slice.
    let (file, buffer) = unsafe {
        to.cast::<u8>().write_bytes(0, size as usize);
        (File::of(raw), slice::from_raw_parts_mut(to.cast(), size as usize))
    };
    let read = if file.is_log() { log_file::read } else { database_file::read };
    read(file, buffer, at as u64).err().unwrap_or(ffi::SQLITE_OK)
}

unsafe extern "C" fn write(
    raw: *mut sqlite3_file,
    from: *const c_void,
    size: c_int,
    at: i64,
) -> c_int {
    // SAFETY: only wrapped files have this method, and SQLite lends so many bytes.
    let (file, bytes) = unsafe { (File::of(raw), slice::from_raw_parts(from.cast(), size as _)) };
    let write = if file.is_log() { log_file::write } else { database_file::write };
    write(file, bytes, at as u64).err().unwrap_or(ffi::SQLITE_OK)
}

unsafe extern "C" fn control(raw: *mut sqlite3_file, request: c_int, value: *mut c_void) -> c_int {
    // SAFETY: only wrapped files have this method.
    let file = unsafe { File::of(raw) };
    if let ffi::SQLITE_FCNTL_CKPT_START | ffi::SQLITE_FCNTL_CKPT_DONE = request {
        file.is_in_checkpoint.set(request == ffi::SQLITE_FCNTL_CKPT_START);
    }
    // SAFETY: the file is open, and the arguments are SQLite's own.
    unsafe { call!(file, xFileControl, request, value) }.err().unwrap_or(ffi::SQLITE_OK)
}

unsafe extern "C" fn truncate(raw: *mut sqlite3_file, size: i64) -> c_int {
    // SAFETY: only wrapped files have this method.
    let file = unsafe { File::of(raw) };
    let truncate = if file.is_log() { log_file::truncate } else { File::truncate };
    truncate(file, size as u64).err().unwrap_or(ffi::SQLITE_OK)
}
