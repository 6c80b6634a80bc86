//! Inflates a large blob into a file, without holding it in memory.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom, Write};
use std::path::Path;

use gix::odb::pack;
use gix::zlib::Decompress;

use super::{ObjectId, Objects};

/// Reads the inflated bytes of the zlib stream at which a file stands.
struct Inflated {
    compressed: BufReader<File>,
    zlib: Decompress,
}

impl Read for Inflated {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        gix::zlib::stream::inflate::read(&mut self.compressed, &mut self.zlib, buffer)
    }
}

fn inflate(compressed: BufReader<File>) -> BufReader<Inflated> {
    BufReader::with_capacity(1 << 20, Inflated { compressed, zlib: Decompress::new() })
}

fn open(path: &Path) -> Option<BufReader<File>> {
    let file = File::open(path).ok()?;
    Some(BufReader::with_capacity(1 << 18, file))
}

fn find_loose(objects_dir: &Path, id: ObjectId) -> Option<BufReader<Inflated>> {
    let hex = id.to_string();
    let path = objects_dir.join(&hex[..2]).join(&hex[2..]);
    let mut content = inflate(open(&path)?);
    // A zero byte ends the header.
    content.skip_until(0).ok()?;
    Some(content)
}

fn find_packed(objects_dir: &Path, id: ObjectId) -> Option<BufReader<Inflated>> {
    for file in std::fs::read_dir(objects_dir.join("pack")).ok()?.flatten() {
        let path = file.path();
        if path.extension().is_some_and(|extension| extension == "idx")
            && let Some(content) = find_in_pack(&path, id)
        {
            return Some(content);
        }
    }
    None
}

fn find_in_pack(index_path: &Path, id: ObjectId) -> Option<BufReader<Inflated>> {
    let index = pack::index::File::at(index_path, id.kind()).ok()?;
    let offset = index.pack_offset_at_index(index.lookup(id)?);
    let mut pack = open(&index_path.with_extension("pack"))?;
    pack.seek(SeekFrom::Start(offset)).ok()?;
    let entry = pack::data::Entry::from_read(&mut pack, offset, id.kind().len_in_bytes()).ok()?;
    if entry.header != pack::data::entry::Header::Blob {
        return None;
    }
    Some(inflate(pack))
}

fn find(objects: &Objects, id: ObjectId) -> Option<BufReader<Inflated>> {
    let alternates = gix::odb::alternate::resolve(objects.dir.clone(), "/".as_ref()).unwrap_or_default();
    let mut dirs = std::iter::once(&objects.dir).chain(&alternates);
    dirs.find_map(|dir| find_loose(dir, id).or_else(|| find_packed(dir, id)))
}

/// Returns `false`, with nothing written, when the blob is stored only as a delta or was not found.
pub(crate) fn stream(objects: &Objects, id: ObjectId, size: u64, to: &mut File) -> io::Result<bool> {
    let Some(mut content) = find(objects, id) else { return Ok(false) };
    let mut written = 0;
    // Reading to the very end makes zlib check its checksum before a byte is served.
    loop {
        let chunk = content.fill_buf()?;
        if chunk.is_empty() {
            break;
        }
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
