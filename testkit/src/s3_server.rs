//! A real S3 server, MinIO, on loopback and with static keys. Nothing here panics.

use std::fs::File;
use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::process::search_path;

const PATIENCE: Duration = Duration::from_secs(120);
/// Another program may take the port between its choice and its use.
const STARTS: usize = 5;

/// It has one bucket, and is killed when it is dropped.
pub struct S3Server {
    home: TempDir,
    address: SocketAddr,
    process: Option<Child>,
}

impl S3Server {
    pub const BUCKET: &str = "bucket";
    pub const KEY_ID: &str = "test-key-id-7k2q";
    pub const SECRET: &str = "test-secret-9x4m";

    pub fn start() -> io::Result<Self> {
        Self::start_in(tempfile::Builder::new().prefix("everfs-s3-").tempdir()?)
    }

    /// One that speaks HTTPS, with this certificate and its key.
    pub fn start_with_tls(certificate: &Path, key: &Path) -> io::Result<Self> {
        let home = tempfile::Builder::new().prefix("everfs-s3-").tempdir()?;
        std::fs::create_dir(home.path().join("certs"))?;
        std::fs::copy(certificate, home.path().join("certs/public.crt"))?;
        std::fs::copy(key, home.path().join("certs/private.key"))?;
        Self::start_in(home)
    }

    fn start_in(home: TempDir) -> io::Result<Self> {
        let mut server = Self { home, address: (Ipv4Addr::LOCALHOST, 0).into(), process: None };
        server.restart()?;
        server.request(&["-X", "PUT"], "")?;
        Ok(server)
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn url(&self) -> String {
        let scheme = if self.certificate().exists() { "https" } else { "http" };
        format!("{scheme}://{}", self.address)
    }

    fn certificate(&self) -> PathBuf {
        self.home.path().join("certs/public.crt")
    }

    /// With SIGKILL.
    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            let _ = process.kill();
            let _ = process.wait();
        }
    }

    /// With the same objects, at another address.
    pub fn restart(&mut self) -> io::Result<()> {
        self.kill();
        let log = self.home.path().join("log");
        for _ in 0..STARTS {
            self.address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
            self.process = Some(self.spawn(File::create(&log)?)?);
            if self.await_ready()? {
                return Ok(());
            }
        }
        Err(io::Error::other(format!("MinIO does not start:\n{}", std::fs::read_to_string(log)?)))
    }

    fn spawn(&self, log: File) -> io::Result<Child> {
        let mut command = Command::new("minio");
        command
            .args(["server", "--quiet", "--certs-dir", "certs", "--address", &self.address.to_string(), "objects"])
            .current_dir(self.home.path())
            .env_clear()
            .env("PATH", search_path())
            .env("HOME", self.home.path())
            .env("MINIO_ROOT_USER", Self::KEY_ID)
            .env("MINIO_ROOT_PASSWORD", Self::SECRET)
            .env("MINIO_BROWSER", "off")
            // It is to call nobody.
            .env("MINIO_UPDATE", "off")
            .env("MINIO_CALLHOME_ENABLE", "off")
            // Or it sets memory aside for many clients.
            .env("MINIO_CI_CD", "on");
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log).spawn().map_err(|error| {
            io::Error::other(format!(
                "cannot run minio ({error}); `packaging/setup.sh backup` installs it, or says how"
            ))
        })
    }

    /// `false` if it has ended instead.
    fn await_ready(&mut self) -> io::Result<bool> {
        let start = Instant::now();
        while start.elapsed() < PATIENCE {
            std::thread::sleep(Duration::from_millis(50));
            if self.process.as_mut().map(Child::try_wait).transpose()?.flatten().is_some() {
                return Ok(false);
            }
            // Only once it lists its buckets has it loaded its keys too.
            if self.curl(&[], "/").is_ok() {
                return Ok(true);
            }
        }
        Err(io::Error::other("MinIO does not answer"))
    }

    /// Runs `curl ARGS` on what follows the bucket in a URL, such as `/name` or `?list-type=2`, and gives the body.
    pub fn request(&self, args: &[&str], rest: &str) -> io::Result<Vec<u8>> {
        self.curl(args, &format!("/{}{rest}", Self::BUCKET))
    }

    fn curl(&self, args: &[&str], path: &str) -> io::Result<Vec<u8>> {
        let mut command = Command::new("curl");
        command.args(["-q", "-fsS", "--fail-early", "--noproxy", "*", "--max-time", "60"]);
        command.args(["--aws-sigv4", "aws:amz:us-east-1:s3", "-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD"]);
        command.args(["--user", &format!("{}:{}", Self::KEY_ID, Self::SECRET)]);
        if self.certificate().exists() {
            command.arg("--cacert").arg(self.certificate());
        }
        let output = command.args(args).arg(format!("{}{path}", self.url())).stdin(Stdio::null()).output()?;
        if !output.status.success() {
            return Err(io::Error::other(format!("{path}: {}", String::from_utf8_lossy(&output.stderr))));
        }
        Ok(output.stdout)
    }

    /// The name and size of each object whose name starts with `prefix`, which needs no escaping but for its slashes.
    pub fn objects(&self, prefix: &str) -> io::Result<Vec<(String, u64)>> {
        let escaped = |name: &str| name.replace('/', "%2F");
        let mut objects: Vec<(String, u64)> = Vec::new();
        loop {
            let after = objects.last().map_or(prefix, |(name, _)| name);
            let query = format!("?list-type=2&prefix={}&start-after={}", escaped(prefix), escaped(after));
            let listing = String::from_utf8(self.request(&[], &query)?).map_err(io::Error::other)?;
            for entry in listing.split("<Contents>").skip(1) {
                let field = |name: &str| Some(entry.split_once(&format!("<{name}>"))?.1.split_once('<')?.0);
                let object = field("Key").zip(field("Size").and_then(|size| size.parse().ok()));
                let (name, size) = object.ok_or_else(|| io::Error::other("a listing is malformed"))?;
                objects.push((name.into(), size));
            }
            if !listing.contains("<IsTruncated>true") {
                return Ok(objects);
            }
        }
    }

    /// The variables by which a client reaches `endpoint` and nothing else. Whatever it sends to another host, a
    /// metadata service among them, goes to `elsewhere`. It has no credentials yet.
    pub fn client_variables(endpoint: &str, elsewhere: &str, home: &Path) -> Vec<(&'static str, String)> {
        let mut variables = vec![
            ("AWS_ENDPOINT_URL", endpoint.into()),
            ("AWS_REGION", "us-east-1".into()),
            ("AWS_SHARED_CREDENTIALS_FILE", home.join("aws-credentials").display().to_string()),
            ("AWS_CONFIG_FILE", home.join("aws-config").display().to_string()),
            ("NO_PROXY", "127.0.0.1".into()),
            ("no_proxy", "127.0.0.1".into()),
        ];
        for name in ["AWS_EC2_METADATA_SERVICE_ENDPOINT", "HTTP_PROXY", "HTTPS_PROXY", "http_proxy", "https_proxy"] {
            variables.push((name, elsewhere.into()));
        }
        let unset = ["AWS_ENDPOINT_URL_S3", "AWS_PROFILE", "AWS_CA_BUNDLE"];
        for name in unset.into_iter().chain(["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"]) {
            variables.push((name, String::new()));
        }
        variables
    }

    /// What its `aws-credentials` holds once it has.
    pub fn credentials_file() -> String {
        format!("[default]\naws_access_key_id = {}\naws_secret_access_key = {}\n", Self::KEY_ID, Self::SECRET)
    }
}

impl Drop for S3Server {
    fn drop(&mut self) {
        self.kill();
    }
}
