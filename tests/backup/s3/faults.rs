//! At a seeded request of a seeded activity, the network fails or a process is killed. What the server then has must
//! recover to a true moment, no older than the last `backup --wait`. Afterwards the backup must catch up.
//!
//! `EVERFS_BACKUP_SEEDS=0..200` chooses the points. Any 78 in a row have each fault in each activity.

use std::net::SocketAddr;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, mpsc};
use std::time::Duration;

use everfs_testkit::proxy::Exchange;
use everfs_testkit::{Outcome, S3Server, Sandbox, Tree, assert_same, eventually};
use proptest::prelude::RngExt;
use proptest::test_runner::{RngAlgorithm, TestRng};
use rustix::process::{Pid, Signal};

use crate::kit::Client;

/// Each fault once, and each activity twice.
const SAMPLE: Range<u64> = 0..13;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    DropRequest,
    CutRequest,
    DropAnswer,
    CutAnswer,
    Stall,
    /// The request reaches the server once the client has given up on it.
    Delay,
    Status500,
    Status503,
    /// The server has done it all the same.
    Status500Afterwards,
    KillClientBefore,
    KillClientAfterwards,
    /// Its keeper starts another.
    KillDaemonAlone,
    KillServer,
}

const FAULTS: [Fault; 13] = [
    Fault::DropRequest,
    Fault::CutRequest,
    Fault::DropAnswer,
    Fault::CutAnswer,
    Fault::Stall,
    Fault::Delay,
    Fault::Status500,
    Fault::Status503,
    Fault::Status500Afterwards,
    Fault::KillClientBefore,
    Fault::KillClientAfterwards,
    Fault::KillDaemonAlone,
    Fault::KillServer,
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Activity {
    First,
    Save,
    LargeSave,
    Forget,
    Prune,
    Recover,
}

/// Each with the least number of requests that it makes.
const ACTIVITIES: [(Activity, usize); 6] = [
    (Activity::First, 18),
    (Activity::Save, 6),
    (Activity::LargeSave, 14),
    (Activity::Forget, 15),
    (Activity::Prune, 15),
    (Activity::Recover, 6),
];

#[derive(Clone, Copy, Debug)]
struct Point {
    seed: u64,
    fault: Fault,
    activity: Activity,
    /// How many requests pass before it.
    after: usize,
    /// Whether every later request fails too, so that the server stays as the fault has left it.
    lasts: bool,
}

impl Point {
    fn of(seed: u64) -> Self {
        let mut random = TestRng::from_seed(RngAlgorithm::ChaCha, blake3::hash(&seed.to_le_bytes()).as_bytes());
        let (activity, requests) = ACTIVITIES[seed as usize % ACTIVITIES.len()];
        let fault = FAULTS[seed as usize % FAULTS.len()];
        Self { seed, fault, activity, after: random.random_range(0..requests), lasts: random.random_range(0..3) > 0 }
    }
}

/// `reached` returns once the test has killed whatever is to die.
fn inflict(fault: Fault, exchange: &mut Exchange, server: SocketAddr, reached: &dyn Fn()) -> std::io::Result<()> {
    match fault {
        Fault::DropRequest | Fault::KillClientBefore => {}
        Fault::CutRequest => drop(exchange.send(server, exchange.body.len() / 2)?),
        Fault::DropAnswer | Fault::KillClientAfterwards | Fault::KillDaemonAlone => drop(exchange.ask(server)?),
        Fault::CutAnswer => {
            let answer = exchange.ask(server)?;
            exchange.write(&answer[..answer.len() * 3 / 4])?;
        }
        Fault::Stall => exchange.stall(),
        Fault::Delay => {
            exchange.stall();
            exchange.ask(server)?;
        }
        Fault::Status500 => exchange.answer(500, "<Error><Code>InternalError</Code></Error>")?,
        Fault::Status503 => exchange.answer(503, "<Error><Code>SlowDown</Code></Error>")?,
        Fault::Status500Afterwards => {
            exchange.ask(server)?;
            exchange.answer(500, "")?;
        }
        Fault::KillServer => {
            let _under_way = exchange.send(server, exchange.body.len())?;
            reached();
        }
    }
    Ok(())
}

struct Trial<'a> {
    point: Point,
    server: &'a mut S3Server,
    client: Client,
    url: String,
    /// The files at each moment that the backup may have, from the last `backup --wait` on.
    moments: Vec<(u64, Tree)>,
    /// The files at the mark `early`, before and after a forget.
    marked: Vec<Tree>,
    recoveries: usize,
}

impl Trial<'_> {
    fn sandbox(&self) -> &Sandbox {
        &self.client.sandbox
    }

    /// Makes changes, and notes the files at each opcode of them. That is where a shipment can end.
    fn work(&mut self, script: &str) {
        let sandbox = &self.client.sandbox;
        let first = self.moments.last().map(|(seq, _)| seq + 1);
        sandbox.in_dir(&format!("{script}; everfs sync"));
        let last = sandbox.status("d")["seq"].as_u64().unwrap();
        for seq in sandbox.everfs("-C d ops --json").json().iter().filter_map(|op| op["seq"].as_u64()) {
            if first.is_some_and(|first| (first..last).contains(&seq)) {
                sandbox.sh(&format!("rm -rf then; everfs -C d replay ../then --at {seq}"));
                self.moments.push((seq, sandbox.tree("then")));
            }
        }
        self.moments.push((last, sandbox.tree("d")));
    }

    /// The short timeout can also end a request that nothing was wrong with.
    fn wait_for_backup(&mut self) {
        let command = format!("everfs -C d backup {} --key-file ../key --wait", self.url);
        eventually("the backup catches up", || {
            let outcome = self.sandbox().try_sh(&command).get_output().clone();
            let said = String::from_utf8_lossy(&outcome.stderr);
            assert!(outcome.status.success() || said.contains("cannot be reached"), "{:?}: {said}", self.point);
            outcome.status.success()
        });
        self.moments.drain(..self.moments.len() - 1);
    }

    /// Returns the command that is to meet the fault.
    fn prepare(&mut self) -> String {
        self.work("seq 30000 > numbers; echo secret > secret; head -c 5000000 /dev/urandom > large");
        self.marked.push(self.sandbox().tree("d"));
        self.sandbox().in_dir("everfs mark early; rm secret");
        self.marked.push(self.sandbox().tree("d"));
        self.moments.clear();
        self.work("true");
        if self.point.activity == Activity::First {
            return format!("everfs -C d backup {} --key-file ../key --wait", self.url);
        }
        self.wait_for_backup();
        self.work("echo one > notes; echo two > notes");
        self.wait_for_backup();
        // What follows is to be sent by the command that meets the fault, and not before it.
        self.sandbox().everfs("-C d backup --off").succeeds();
        match self.point.activity {
            Activity::Save => self.work("echo 30001 >> numbers"),
            Activity::LargeSave => self.work("head -c 5000000 /dev/urandom > larger"),
            Activity::Forget => drop(self.sandbox().everfs("-C d forget secret --yes").succeeds()),
            Activity::Prune => drop(self.sandbox().everfs("-C d prune --before now").succeeds()),
            Activity::First | Activity::Recover => return format!("everfs recover {} r --key-file key", self.url),
        }
        "everfs -C d backup --wait".into()
    }

    /// Returns whether `command` succeeded in spite of the fault.
    fn run_into_fault(&mut self, command: &str) -> bool {
        let Point { fault, after, lasts, .. } = self.point;
        let daemon = self.sandbox().pid("d");
        let server = self.server.address();
        let (tell, told) = mpsc::channel();
        let (go_on, may_go_on) = mpsc::channel::<()>();
        let may_go_on = Mutex::new(may_go_on);
        let count = AtomicUsize::new(0);
        self.client.proxy.handle(move |exchange| {
            let reached = || {
                let _ = tell.send(());
                let _ = may_go_on.lock().unwrap().recv();
            };
            match count.fetch_add(1, Ordering::Relaxed) {
                number if number == after => {
                    let inflicted = inflict(fault, exchange, server, &reached);
                    reached();
                    inflicted
                }
                number if number > after && lasts && matches!(fault, Fault::Status500 | Fault::Status503) => {
                    inflict(fault, exchange, server, &|| ())
                }
                number if number > after && lasts => Ok(()),
                _ => exchange.pass(server),
            }
        });
        let running = self.client.sandbox.spawn(&format!("exec {command}"));
        assert!(told.recv_timeout(Duration::from_secs(120)).is_ok(), "{:?} was never reached", self.point);
        match fault {
            Fault::KillServer => self.server.kill(),
            Fault::KillClientBefore | Fault::KillClientAfterwards | Fault::KillDaemonAlone => {
                if fault == Fault::KillDaemonAlone && self.point.activity != Activity::Recover {
                    rustix::process::kill_process(Pid::from_raw(daemon).unwrap(), Signal::KILL).unwrap();
                } else {
                    running.signal(Signal::KILL);
                    self.client.sandbox.kill_daemon(daemon);
                }
            }
            _ => {}
        }
        drop(go_on);
        let outcome = running.finish().get_output().clone();
        let said = String::from_utf8_lossy(&outcome.stderr);
        let is_clear = outcome.status.code() == Some(1) && said.contains("error: ") && said.contains("hint: ");
        assert!(is_clear || matches!(outcome.status.code(), Some(0) | None), "{:?}: {said}", self.point);
        if fault == Fault::KillServer {
            self.server.restart().unwrap();
        }
        outcome.status.success()
    }

    /// Straight from the server, as on a new machine.
    fn recover(&mut self, may_be_unfinished: bool) {
        self.recoveries += 1;
        let dir = format!("recovery{}", self.recoveries);
        let what = format!("{:?}, {dir}", self.point);
        let sandbox = self.sandbox();
        let mut command = sandbox.everfs(&format!(
            "recover {} {dir} --key-file key --json --endpoint {}",
            self.url,
            self.server.url()
        ));
        let outcome = command.env_remove("EVERFS_BACKUP_TIMEOUT_MS").assert().append_context("point", what.clone());
        if may_be_unfinished && !outcome.get_output().status.success() {
            let said = outcome.fails();
            let causes = ["there is no backup at", "has not finished", "cannot read the key"];
            assert!(causes.iter().any(|cause| said.contains(cause)) && !sandbox.path(&dir).exists(), "{what}: {said}");
            return;
        }
        let seq = outcome.json()[0]["backup_seq"].as_u64().unwrap();
        let Some((_, tree)) = self.moments.iter().find(|(moment, _)| *moment == seq) else {
            panic!("{what}: {seq} is no moment since the last wait");
        };
        assert_same(&sandbox.tree(&dir), tree, &what);
        sandbox.sh(&format!("everfs -C {dir} verify; everfs -C {dir} replay ../{dir}-early --at early"));
        let early = sandbox.tree(format!("{dir}-early"));
        let allowed = if self.point.activity == Activity::Forget { &self.marked[..] } else { &self.marked[..1] };
        assert!(allowed.iter().any(|tree| early.compare(tree, "").is_ok()), "{what}: the mark is wrong");
    }

    fn run(mut self) {
        let command = self.prepare();
        let has_succeeded = self.run_into_fault(&command);
        if has_succeeded {
            self.moments.drain(..self.moments.len() - 1);
        }
        self.recover(self.point.activity == Activity::First && !has_succeeded);

        self.client.proxy.pass_to(self.server.address());
        self.sandbox().everfs("mount d").succeeds();
        if self.point.activity == Activity::Recover {
            if !has_succeeded {
                self.sandbox().sh(&format!("EVERFS_BACKUP_TIMEOUT_MS= {command}"));
            }
            assert_same(&self.sandbox().tree("r"), &self.sandbox().tree("d"), &format!("{:?}", self.point));
            return;
        }
        self.wait_for_backup();
        if self.point.activity == Activity::Forget {
            self.marked.remove(0);
        }
        self.recover(false);
    }
}

fn seeds() -> Range<u64> {
    let Ok(range) = std::env::var("EVERFS_BACKUP_SEEDS") else { return SAMPLE };
    let (start, end) = range.split_once("..").expect("EVERFS_BACKUP_SEEDS is a range such as 0..200");
    start.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn whatever_fails_the_server_has_a_true_moment() {
    let mut server = S3Server::start().unwrap();
    for point in seeds().map(Point::of) {
        println!("{point:?}");
        let stalls = matches!(point.fault, Fault::Stall | Fault::Delay);
        let client = Client::with_variables(&server, &[("EVERFS_BACKUP_TIMEOUT_MS", if stalls { "1000" } else { "" })]);
        let url = format!("s3://bucket/seed-{}", point.seed);
        Trial { point, server: &mut server, client, url, moments: Vec::new(), marked: Vec::new(), recoveries: 0 }.run();
    }
}
