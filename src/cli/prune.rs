use everfs::maintain::Pruned;
use everfs::record::Request;
use everfs::{Result, text};

use super::recorded::Recorded;
use super::target::Place;

pub const REWRITTEN: &str = "warning: the Pijul repository was rewritten; clones of it must be made again";

/// Drop old history, keep the marks, and return the space
#[derive(clap::Args)]
pub struct Args {
    /// Drop the moments before REV
    #[arg(long, value_name = "REV")]
    before: Option<String>,
    /// Set the store's size limit, such as 500M or 20G. A limit never takes the last seven days
    #[arg(long, value_name = "N", value_parser = parse_size)]
    max_size: Option<u64>,
}

/// Units are powers of 1024, however they are spelled.
pub fn parse_size(size: &str) -> std::result::Result<u64, String> {
    let size = size.trim().to_ascii_lowercase();
    let (number, unit) = size.split_at(size.find(|c: char| c.is_ascii_alphabetic()).unwrap_or(size.len()));
    let unit = unit.strip_suffix("ib").or(unit.strip_suffix('b')).unwrap_or(unit);
    let power = ["", "k", "m", "g", "t"].iter().position(|known| *known == unit);
    match number.trim().parse::<f64>().ok().filter(|number| *number > 0.0).zip(power) {
        Some((number, power)) => Ok((number * 1024f64.powi(power as i32)) as u64),
        None => Err("give a size above zero, such as 500M, 1.5G or 20GiB".into()),
    }
}

pub fn run(place: &Place, args: Args) -> Result<()> {
    let recorded = Recorded::find(&place.or(None)?)?;
    let before = args.before.map(|rev| recorded.history()?.bound(&rev)).transpose()?;
    let pruned: Pruned = recorded.request(Request::Prune { before, max_size: args.max_size })?;
    pruned.warning.iter().for_each(|warning| note!("warning: {warning}"));
    let Some(seq) = pruned.before else {
        return out!("nothing to prune; the store takes {}", text::size(pruned.bytes_after));
    };
    note!("{REWRITTEN}");
    out!(
        "pruned history before {seq}; the store went from {} to {}",
        text::size(pruned.bytes_before),
        text::size(pruned.bytes_after)
    )
}

#[cfg(test)]
mod tests {
    use super::parse_size;

    #[test]
    fn sizes_are_read_as_people_type_them() {
        for (size, bytes) in
            [("1000", 1000), ("2k", 2048), ("500M", 500 << 20), ("500 MB", 500 << 20), ("1.5GiB", 3 << 29)]
        {
            assert_eq!(parse_size(size), Ok(bytes));
        }
        for size in ["", "0", "-1G", "1,5G", "G", "5 parsecs", "nan"] {
            assert!(parse_size(size).is_err(), "{size}");
        }
    }
}
