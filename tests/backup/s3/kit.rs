use everfs_testkit::fixtures::sandbox;
use everfs_testkit::proxy::Proxy;
use everfs_testkit::{S3Server, Sandbox};

pub(crate) const URL: &str = "s3://bucket/work";

/// A mount `d` whose commands reach a server through `proxy`, with the credentials in `aws-credentials`.
pub(crate) struct Client {
    pub(crate) sandbox: Sandbox,
    pub(crate) proxy: Proxy,
    /// Stands for the metadata service, and for every other host.
    pub(crate) elsewhere: Proxy,
}

impl Client {
    pub(crate) fn of(server: &S3Server) -> Self {
        Self::with_variables(server, &[])
    }

    pub(crate) fn with_variables(server: &S3Server, variables: &[(&str, &str)]) -> Self {
        let mut sandbox = sandbox();
        let proxy = Proxy::start().unwrap();
        let elsewhere = Proxy::start().unwrap();
        proxy.pass_to(server.address());
        for (name, value) in S3Server::client_variables(&proxy.url(), &elsewhere.url(), sandbox.root()) {
            sandbox.set_env(name, value);
        }
        for (name, value) in variables {
            sandbox.set_env(name, value);
        }
        sandbox.write("aws-credentials", S3Server::credentials_file());
        sandbox.sh("mkdir d; everfs mount d");
        Self { sandbox, proxy, elsewhere }
    }

    /// Runs `script` in `d`, and backs that up to [`URL`].
    pub(crate) fn back_up(&self, script: &str) {
        self.sandbox.in_dir(&format!("{script}; everfs backup {URL} --key-file ../key --wait"));
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            let strays = self.elsewhere.take_requests();
            assert!(strays.is_empty(), "requests went elsewhere: {strays:?}");
        }
    }
}
