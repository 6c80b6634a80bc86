//! Keeps converted files, one after another in a nameless file, for as long as the base is open.
//!
//! Nothing is evicted: a filter program may be slow, or give other bytes the second time.

use std::fs::File;
use std::io::{BufWriter, Seek, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::git::nameless_file;
use crate::shell::FsResult;

#[derive(Default)]
pub(super) struct Spool(Mutex<Option<Arc<File>>>);

/// One converted file.
#[derive(Clone)]
pub(super) struct Spooled {
    file: Arc<File>,
    start: u64,
    pub size: u64,
}

impl Spool {
    pub(super) fn add(&self, write: impl FnOnce(&mut dyn Write) -> FsResult<()>) -> FsResult<Spooled> {
        let mut held = self.0.lock();
        let file = match &*held {
            Some(file) => file.clone(),
            None => held.insert(Arc::new(nameless_file()?)).clone(),
        };
        let start = (&*file).stream_position()?;
        let mut writer = BufWriter::new(&*file);
        let written = write(&mut writer).and_then(|()| Ok(writer.flush()?));
        drop(writer);
        if let Err(error) = written {
            file.set_len(start)?;
            (&*file).seek(std::io::SeekFrom::Start(start))?;
            return Err(error);
        }
        let size = (&*file).stream_position()? - start;
        Ok(Spooled { file, start, size })
    }
}

impl Spooled {
    pub(super) fn read(&self, offset: u64, size: u32) -> FsResult<Vec<u8>> {
        let length = self.size.saturating_sub(offset).min(size.into());
        let mut data = vec![0; length as usize];
        self.file.read_exact_at(&mut data, self.start + offset.min(self.size))?;
        Ok(data)
    }
}
