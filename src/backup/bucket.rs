//! Puts, gets, lists and deletes objects. Each call blocks, is tried a few times, and never waits for ever.

use std::cell::Cell;
use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use futures::TryStreamExt;
use object_store::aws::AmazonS3Builder;
use object_store::local::LocalFileSystem;
use object_store::path::Path as ObjectPath;
use object_store::{Certificate, ClientOptions, ObjectStore, ObjectStoreExt, PutMode, PutPayload, RetryConfig};
use tokio::runtime::Runtime;

use super::aws::{AccessKeys, variable};
use super::failure::Failure;
use super::names::{DATA, MANIFESTS};
use super::place::{KeySource, Place, S3Place};
use crate::{Context, Error, ErrorKind, Result, text};

/// The pauses between the attempts at one request.
const PAUSES: [Duration; 3] = [Duration::from_millis(50), Duration::from_millis(250), Duration::from_secs(1)];
/// How long a server may say nothing.
const PATIENCE: Duration = Duration::from_secs(10);
/// An upload shows no progress, so it gets that time once more for each so many bytes.
const BYTES_PER_PATIENCE: u64 = 128 << 10;
const LOOK_EVERY: Duration = Duration::from_millis(100);

/// Set by whoever wants the requests that are under way to be given up.
pub(super) type Interrupt = Arc<AtomicBool>;

pub(super) enum Created {
    New,
    AlreadyThere,
}

pub(super) struct Bucket {
    pub(super) place: Place,
    objects: Arc<dyn ObjectStore>,
    prefix: ObjectPath,
    patience: Duration,
    interrupt: Interrupt,
    /// It has no thread of its own: whichever thread waits for a request drives it. `None` once dropped.
    runtime: Option<Runtime>,
}

impl Bucket {
    /// It makes no request.
    pub(super) fn connect(place: &Place, handed: Option<&AccessKeys>, interrupt: Interrupt) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let mut prefix = ObjectPath::default();
        let objects: Arc<dyn ObjectStore> = match place {
            Place::Directory(path) => {
                let directory = LocalFileSystem::new_with_prefix(path).map_err(|_| no_directory(place))?;
                Arc::new(directory.with_fsync(true))
            }
            Place::S3(s3) => {
                prefix = ObjectPath::parse(&s3.prefix).map_err(|error| Error::new(error.to_string()))?;
                Arc::new(s3_client(s3, handed)?)
            }
        };
        let millis = variable("EVERFS_BACKUP_TIMEOUT_MS").and_then(|millis| millis.parse::<u32>().ok());
        let patience = millis.map_or(PATIENCE, |millis| Duration::from_millis(millis.into()));
        Ok(Self { place: place.clone(), objects, prefix, patience, interrupt, runtime: Some(runtime) })
    }

    /// Never replaces an object. One that is already there may be of an earlier attempt at this very call.
    pub(super) fn create(&self, name: &str, bytes: Vec<u8>) -> Result<Created> {
        let file = self.place.directory().map(|path| path.join(name));
        if let Some(path) = self.place.directory() {
            // Or an unplugged disk's mountpoint would be filled.
            if !path.join(MANIFESTS).is_dir() {
                return Err(no_directory(&self.place));
            }
            // The daemon has no umask, so what the library makes is open to all.
            DirBuilder::new().recursive(true).mode(0o700).create(path.join(DATA)).cannot("write to", path)?;
        }
        let path = self.path(name);
        let length = bytes.len() as u64;
        let payload = PutPayload::from(bytes);
        match self.call(length, async |_| self.objects.put_opts(&path, payload.clone(), PutMode::Create.into()).await) {
            Ok(_) => {
                if let Some(file) = file {
                    // Some disks have no modes.
                    let _ = rustix::fs::chmod(file, 0o600.into());
                }
                Ok(Created::New)
            }
            Err(Failure::AlreadyThere) => Ok(Created::AlreadyThere),
            Err(failure) => Err(self.error("write to", failure)),
        }
    }

    /// `None` if there is no such object. It stops a little past `limit` bytes.
    pub(super) fn get(&self, name: &str, limit: u64) -> Result<Option<Vec<u8>>> {
        let path = self.path(name);
        let got = self.call(0, async |heard| {
            let object = self.objects.get(&path).await?;
            let mut bytes = Vec::with_capacity(object.meta.size.min(limit) as usize);
            let mut stream = object.into_stream();
            while bytes.len() as u64 <= limit
                && let Some(more) = stream.try_next().await?
            {
                heard.set(Instant::now());
                bytes.extend_from_slice(&more);
            }
            Ok(bytes)
        });
        match got {
            Ok(bytes) => Ok(Some(bytes)),
            Err(Failure::NoSuchObject) => Ok(None),
            Err(failure) => Err(self.error("read", failure)),
        }
    }

    /// The names in `folder`, with the folder. With `after`, only those that sort after that name.
    pub(super) fn list(&self, folder: &str, after: Option<&str>) -> Result<Vec<String>> {
        let path = self.path(folder);
        let listed = self.call(0, async |heard| {
            let mut stream = match after {
                Some(name) => self.objects.list_with_offset(Some(&path), &self.path(name)),
                None => self.objects.list(Some(&path)),
            };
            let mut names = Vec::new();
            while let Some(object) = stream.try_next().await? {
                heard.set(Instant::now());
                if let Some(name) = object.location.as_ref().strip_prefix(path.as_ref()) {
                    names.push(format!("{folder}{name}"));
                }
            }
            Ok(names)
        });
        listed.map_err(|failure| self.error("list", failure))
    }

    pub(super) fn delete(&self, name: &str) -> Result<()> {
        let path = self.path(name);
        match self.call(0, async |_| self.objects.delete(&path).await) {
            Ok(()) | Err(Failure::NoSuchObject) => Ok(()),
            Err(failure) => Err(self.error("delete old objects of", failure)),
        }
    }

    /// The files in `folder` that killed writers have left in a directory, each with the name that it was to get.
    /// No listing shows them.
    pub(super) fn drafts(&self, folder: &str) -> Vec<(String, PathBuf)> {
        let Some(Ok(listing)) = self.place.directory().map(|path| path.join(folder).read_dir()) else {
            return Vec::new();
        };
        let draft = |entry: std::fs::DirEntry| {
            Some((format!("{folder}/{}", entry.file_name().to_str()?.split_once('#')?.0), entry.path()))
        };
        listing.flatten().filter_map(draft).collect()
    }

    fn path(&self, name: &str) -> ObjectPath {
        self.prefix.parts().chain(ObjectPath::from(name).parts()).collect()
    }

    fn error(&self, verb: &str, failure: Failure) -> Error {
        let error = failure.into_error();
        Error { message: format!("cannot {verb} {}: {}", self.place, error.message), ..error }
    }

    /// `request` sets the time that it is given whenever it hears from the server.
    fn call<T>(
        &self,
        uploaded: u64,
        request: impl AsyncFn(&Cell<Instant>) -> object_store::Result<T>,
    ) -> std::result::Result<T, Failure> {
        let Some(runtime) = &self.runtime else { return Err(interrupted()) };
        let patience = self.patience * (1 + uploaded / BYTES_PER_PATIENCE) as u32;
        let mut pauses = PAUSES.iter();
        loop {
            let outcome = runtime.block_on(self.attempt(patience, &request));
            match (outcome, pauses.next()) {
                (Err(Failure::Passing(_)), Some(&pause)) => std::thread::sleep(pause),
                (outcome, _) => return outcome,
            }
        }
    }

    async fn attempt<T>(
        &self,
        patience: Duration,
        request: &impl AsyncFn(&Cell<Instant>) -> object_store::Result<T>,
    ) -> std::result::Result<T, Failure> {
        let heard = Cell::new(Instant::now());
        let mut pending = std::pin::pin!(request(&heard));
        let is_server = self.place.directory().is_none();
        while !self.interrupt.load(Ordering::Relaxed) {
            match tokio::time::timeout(LOOK_EVERY, &mut pending).await {
                Ok(Ok(answer)) => return Ok(answer),
                Ok(Err(error)) if is_server => return Err(Failure::of_server(&error)),
                Ok(Err(error)) => return Err(Failure::of_directory(&error)),
                Err(_) if is_server && heard.get().elapsed() > patience => {
                    return Err(Failure::unreachable("timed out"));
                }
                Err(_) => {}
            }
        }
        Err(interrupted())
    }
}

impl Drop for Bucket {
    fn drop(&mut self) {
        // The usual way would wait for a name server or a network disk that hangs.
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

fn interrupted() -> Failure {
    Failure::Lasting(Error::new("another `everfs backup` has changed the settings").hint("run the command again"))
}

fn no_directory(place: &Place) -> Error {
    Error::of(ErrorKind::NotFound, format!("there is no backup at {place}"))
        .hint("check the path, and attach its disk; if the backup is lost, `everfs backup URL` starts it anew")
}

/// The library is never left to look for credentials, because it would end up asking the metadata service.
fn s3_client(place: &S3Place, handed: Option<&AccessKeys>) -> Result<impl ObjectStore + use<>> {
    // It fails only if that has been done before.
    #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but objects are encrypted before they travel")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let is_plain_http = place.endpoint.as_ref().is_some_and(|endpoint| endpoint.starts_with("http:"));
    let mut options = ClientOptions::new()
        .with_allow_http(is_plain_http)
        .with_no_system_certificates(is_plain_http)
        .with_timeout_disabled()
        .with_pool_idle_timeout(Duration::from_secs(15));
    if !is_plain_http && let Some(path) = place.ca_bundle.as_deref().map(std::path::Path::new) {
        let bundle = Certificate::from_pem_bundle(&std::fs::read(path).cannot("read the certificates in", path)?);
        for certificate in bundle.map_err(|_| Error::new(format!("{} holds no certificates", text::path(path))))? {
            options = options.with_root_certificate(certificate);
        }
    }
    let mut builder = AmazonS3Builder::new()
        .with_bucket_name(&place.bucket)
        .with_region(&place.region)
        .with_client_options(options)
        // Not every service can delete several objects at once.
        .with_disable_bulk_delete(true)
        // It would not repeat a conditional put, so all repeating is done here.
        .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() });
    if let Some(endpoint) = &place.endpoint {
        builder = builder.with_endpoint(endpoint);
    }
    if let Some(endpoint) = &place.metadata_endpoint {
        builder = builder.with_metadata_endpoint(endpoint);
    }
    if place.source != KeySource::InstanceRole {
        let keys = place.keys(handed)?;
        builder = builder.with_access_key_id(keys.id).with_secret_access_key(keys.secret);
        if let Some(token) = keys.token {
            builder = builder.with_token(token);
        }
    }
    builder.build().map_err(|error| Failure::of_server(&error).into_error())
}
