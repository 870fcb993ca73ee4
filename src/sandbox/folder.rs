//! The server's temporary folder, the account that owns it, and the watchdog that clears it away.

use std::ffi::OsStr;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::Context;
use nix::unistd::{User, geteuid};

/// Waits for its input to close, which the system does however our process ends. A destructor
/// would miss `kill -9` and statics. It tries again in case the server was just being set up.
const WATCHDOG: &str = r#"
trap '' HUP INT TERM
read -r _
for _ in 1 2 3 4 5; do
    "$1/pg_ctl" stop --wait --mode=immediate --pgdata="$2/data"
    rm -rf "$2" && exit
    sleep 1
done
"#;

/// Who the server runs as: ourselves, unless we are root, which Postgres refuses.
#[derive(Clone, Copy)]
pub struct Account(Option<(u32, u32)>);

impl Account {
    pub fn for_server() -> anyhow::Result<Self> {
        if !geteuid().is_root() {
            return Ok(Self(None));
        }
        let user = ["postgres", "nobody"]
            .into_iter()
            .find_map(|name| User::from_name(name).ok().flatten())
            .context("Postgres cannot run as root, and there is no account postgres or nobody")?;
        Ok(Self(Some((user.uid.as_raw(), user.gid.as_raw()))))
    }

    pub fn is_borrowed(self) -> bool {
        self.0.is_some()
    }

    fn command(self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        if let Some((user, group)) = self.0 {
            command.uid(user).gid(group);
        }
        command
    }
}

pub struct Folder {
    path: PathBuf,
    account: Account,
    watchdog: Child,
}

impl Folder {
    pub fn create(account: Account, binaries: &Path) -> anyhow::Result<Self> {
        let folder = tempfile::Builder::new()
            .prefix("turnstile-")
            .permissions(PermissionsExt::from_mode(0o700))
            .tempdir_in(parent(account))
            .context("cannot make a temporary folder")?;
        if let Some((user, group)) = account.0 {
            std::os::unix::fs::chown(&folder, Some(user), Some(group))?;
        }
        let watchdog = (account.command("/bin/sh"))
            .args(["-c", WATCHDOG, "turnstile-watchdog"])
            .args([binaries, folder.path()])
            .current_dir("/")
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .context("cannot run /bin/sh")?;
        Ok(Self {
            path: folder.keep(),
            account,
            watchdog,
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// A program that runs in this folder, as its owner.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = self.account.command(program);
        command.current_dir(&self.path);
        command
    }
}

/// A socket's path may be only about 100 bytes, and root's own `TMPDIR` may be closed to others.
fn parent(account: Account) -> PathBuf {
    let usual = std::env::temp_dir();
    let fits = usual.is_absolute() && usual.as_os_str().len() <= 60;
    if fits && !account.is_borrowed() {
        usual
    } else {
        "/tmp".into()
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        // Waiting closes the watchdog's input first.
        _ = self.watchdog.wait();
    }
}
