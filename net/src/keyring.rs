//! Credentials that follow their files, so that certificates can change under a running process.

use std::path::{Path, PathBuf};

use crate::{Credentials, Role, TlsError, tls::Files};

/// The last good credentials that a folder has held for one role.
#[derive(Clone, Debug)]
pub struct Keyring {
    folder: PathBuf,
    role: Role,
    /// What the credentials were made of.
    files: Files,
    credentials: Credentials,
    /// What the last look found, if that was something else.
    glimpsed: Option<Files>,
}

impl Keyring {
    /// Reads `ca.pem` and the files of `role` from a folder, and checks them as a peer would.
    pub fn open(folder: &Path, role: Role) -> Result<Self, TlsError> {
        let files = Files::read(folder, &role)?;
        let credentials = Credentials::new(&files, &role)?;
        // The process may change its directory later.
        let folder = std::path::absolute(folder).unwrap_or_else(|_| folder.into());
        Ok(Self { folder, role, files, credentials, glimpsed: None })
    }

    /// The credentials in force.
    pub fn credentials(&self) -> &Credentials {
        &self.credentials
    }

    /// Takes on what the folder holds now, and says whether that is new. After an error nothing has changed.
    pub fn refresh(&mut self) -> Result<bool, TlsError> {
        self.adopt(Files::read(&self.folder, &self.role)?)
    }

    /// The same, but only for files that two calls in a row have found. One that is still being written
    /// can look good, as a list of CAs does that lacks its end.
    pub fn refresh_once_settled(&mut self) -> Result<bool, TlsError> {
        let files = Files::read(&self.folder, &self.role)?;
        let has_settled = self.glimpsed.replace(files.clone()).is_some_and(|last| last == files);
        if has_settled { self.adopt(files) } else { Ok(false) }
    }

    fn adopt(&mut self, files: Files) -> Result<bool, TlsError> {
        if files == self.files {
            return Ok(false);
        }
        self.credentials = Credentials::new(&files, &self.role)?;
        self.files = files;
        Ok(true)
    }
}
