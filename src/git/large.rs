//! Inflates a large blob into a file, without holding it in memory.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom, Write};
use std::path::Path;

use gix::odb::pack;
use gix::zlib::Decompress;

use super::{ObjectId, Objects};

struct Inflated(BufReader<File>, Decompress);

impl Inflated {
    fn new(compressed: BufReader<File>) -> BufReader<Self> {
        BufReader::with_capacity(1 << 20, Self(compressed, Decompress::new()))
    }
}

impl Read for Inflated {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        gix::zlib::stream::inflate::read(&mut self.0, &mut self.1, buffer)
    }
}

fn open(path: &Path) -> Option<BufReader<File>> {
    Some(BufReader::with_capacity(1 << 18, File::open(path).ok()?))
}

fn loose(dir: &Path, id: ObjectId) -> Option<BufReader<Inflated>> {
    let hex = id.to_string();
    let mut content = Inflated::new(open(&dir.join(&hex[..2]).join(&hex[2..]))?);
    content.skip_until(0).ok()?;
    Some(content)
}

fn packed(index: &Path, id: ObjectId) -> Option<BufReader<Inflated>> {
    let file = pack::index::File::at(index, id.kind()).ok()?;
    let offset = file.pack_offset_at_index(file.lookup(id)?);
    let mut pack = open(&index.with_extension("pack"))?;
    pack.seek(SeekFrom::Start(offset)).ok()?;
    let entry = pack::data::Entry::from_read(&mut pack, offset, id.kind().len_in_bytes()).ok()?;
    (entry.header == pack::data::entry::Header::Blob).then(|| Inflated::new(pack))
}

/// Returns `false`, with nothing written, when the blob is stored only as a delta or was not found.
pub fn stream(objects: &Objects, id: ObjectId, size: u64, to: &mut File) -> io::Result<bool> {
    let alternates = gix::odb::alternate::resolve(objects.dir.clone(), "/".as_ref()).unwrap_or_default();
    let content = std::iter::once(&objects.dir).chain(&alternates).find_map(|dir| {
        loose(dir, id).or_else(|| {
            let files = std::fs::read_dir(dir.join("pack")).ok()?.flatten().map(|file| file.path());
            files.filter(|file| file.extension().is_some_and(|kind| kind == "idx")).find_map(|index| packed(&index, id))
        })
    });
    let Some(mut content) = content else { return Ok(false) };
    let mut written = 0;
    // Reading to the very end makes zlib check its checksum before a byte is served.
    while let chunk @ [_, ..] = content.fill_buf()? {
        let length = chunk.len();
        to.write_all(chunk)?;
        content.consume(length);
        written += length as u64;
    }
    if written != size {
        return Err(io::Error::other(format!("it holds {written} bytes instead of {size}")));
    }
    Ok(true)
}
