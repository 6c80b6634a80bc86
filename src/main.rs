//! The `everfs` command.

fn main() -> std::process::ExitCode {
    everfs::main()
}
