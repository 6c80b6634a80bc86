//! Telling files apart, and keeping the place in a listing, on disks that do not help.

use everfs_testkit::Outcome;
use everfs_testkit::fixtures::{recorded, sandbox};
use rstest::rstest;

use crate::{BINDFS, image, overlay, recorded_on};

const NO_BIRTH_TIMES: &str = "mkfs.ext4 -I 128";

/// On a disk of its own, nobody else takes the number first.
fn below_its_own_disk(script: &str) -> String {
    format!(
        "{}; mv image base; umount d; mkdir own; mount base own; rmdir d; cd own; {script}; cd ..; mkdir d; mount --bind own/d d",
        image("mkfs.ext4", "rw")
    )
}

#[rstest]
#[case::no_birth_times(image(NO_BIRTH_TIMES, "rw"))]
#[case::overlay(below_its_own_disk(&overlay("true")))]
#[case::bindfs(below_its_own_disk(BINDFS))]
fn a_write_never_goes_to_the_file_that_has_taken_an_inode_number(
    #[case] disk: String,
    #[values("none", "any")] watch: &str,
) {
    let sandbox = sandbox();
    sandbox.sh(&disk);
    let kept = sandbox.sh(&format!(
        r#"echo scratch >d/a; exec 7<d; beneath=/proc/self/fd/7
           EVERFS_WATCH={watch} everfs mount d >&2 7<&-
           everfs -C d sync >&2
           exec 8>>d/a
           number=$(stat -c %i d/a)
           rm $beneath/a
           for n in $(seq 500); do
               echo precious >$beneath/b$n
               [[ $(stat -c %i $beneath/b$n) != "$number" ]] || break
               rm $beneath/b$n; sleep 0.02
           done
           test -e $beneath/b$n
           cat d/b$n >&2
           echo astray >&8 || true
           echo scratch again >d/a || true
           cat $beneath/b$n"#
    ));
    assert_eq!(kept, "precious\n");
}

#[rstest]
#[case::through_the_mount("$SCRATCH/d")]
#[case::beneath("$SCRATCH/own/real")]
fn a_directory_that_takes_the_number_of_a_deleted_one_can_be_used(#[case] side: &str) {
    let sandbox = recorded_on(&below_its_own_disk(BINDFS));
    let listed = sandbox.in_dir(&format!(
        "mkdir old; number=$(stat -c %i old); exec 8<old; rmdir old
         mkdir {side}/new; test $(stat -c %i {side}/new) = $number
         chmod 700 new; touch new/f; ls new"
    ));
    assert_eq!(listed, "f\n");
}

#[rstest]
#[case::overlay(overlay("seq 500 | xargs touch") + "; (cd d; seq 501 1000 | xargs touch)")]
#[case::bindfs(format!("{BINDFS}; (cd real; seq 1000 | xargs touch)"))]
#[case::tmpfs("mkdir d; mount -t tmpfs tmpfs d; (cd d; seq 1000 | xargs touch)".into())]
fn deleting_while_listing_skips_nothing(#[case] disk: String) {
    let sandbox = recorded_on(&disk);
    sandbox.in_dir("python3 -c 'import os\nfor entry in os.scandir(): os.unlink(entry.path)'");
    assert_eq!(sandbox.in_dir("ls -A"), "");
}

#[test]
fn a_birth_time_shows_as_the_disk_has_it() {
    let sandbox = recorded("echo x >f; stat -c %w f >../born; touch -d 2001-02-03 f");
    let asks_for_it = sandbox.sh("uname -r | sed '1i 6.6' | sort -CV && echo yes || true") == "yes\n";
    let wanted = if asks_for_it { sandbox.read("born") } else { "-\n".into() };
    assert_eq!(sandbox.in_dir("stat -c %w f"), wanted);
}

#[test]
fn no_birth_time_is_made_up() {
    let sandbox = recorded_on(&image(NO_BIRTH_TIMES, "rw"));
    assert_eq!(sandbox.in_dir("touch f; stat -c %w f"), "-\n");
    sandbox.everfs("-C d verify").succeeds();
}

#[test]
fn a_change_within_the_last_recorded_second_is_found_on_a_disk_with_whole_seconds() {
    let sandbox = recorded_on(&image(NO_BIRTH_TIMES, "rw"));
    // The disk is edited, since no machine is sure to unmount within a second.
    sandbox.sh("echo one >d/f; everfs unmount d; umount d
         block=$(debugfs -R 'bmap f 0' image); size=$(dumpe2fs -h image | sed -n 's/^Block size: *//p')
         echo two | dd of=image bs=$size seek=$block conv=notrunc
         mount -o loop image d; everfs mount d");
    assert_eq!(sandbox.versions("f"), ["one\n", "two\n"]);
}
