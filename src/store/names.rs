//! What everfs puts at the top of a store.

/// A file is also written under its stem with `.new`, before it takes its place.
const FILES: [&str; 6] = ["config.json", "mount.json", "recovered.json", "reverts.jsonl", "turns.json", "upkeep.json"];
const OTHERS: [&str; 13] = [
    "backup",
    "ballast",
    "durable",
    "head",
    "index.sqlite",
    "index.sqlite-shm",
    "index.sqlite-wal",
    "packs",
    "pijul",
    "pijul.old",
    "pins",
    "raw",
    "verify",
];

pub(super) fn is_of_store(name: &str) -> bool {
    let is_file = |file: &&str| *file == name || file.split('.').next() == name.strip_suffix(".new");
    let is_journal = name.strip_prefix("journal-").is_some_and(|generation| generation.parse::<u64>().is_ok());
    FILES.iter().any(is_file) || OTHERS.contains(&name) || is_journal || name.starts_with("damaged-raw-")
}
