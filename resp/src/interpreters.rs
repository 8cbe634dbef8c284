//! The node's [interpreters](loggos_lua). They are started when they are first needed.

use std::{
    ffi::OsString,
    io,
    process::Stdio,
    sync::{Mutex, MutexGuard, PoisonError},
};

use loggos_lua::{FRAME_BYTES, Order, Report, frame};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, BufReader},
    process::{Child, ChildStdin, ChildStdout, Command},
    sync::{Semaphore, SemaphorePermit},
};

use crate::limits::INTERPRETERS;

pub(crate) struct Interpreters {
    /// The command line, from the program's name on.
    command: Vec<OsString>,
    idle: Mutex<Vec<Process>>,
    places: Semaphore,
}

/// One that is at work. It is killed when it is dropped, unless it is [released](Self::release).
pub(crate) struct Interpreter<'a> {
    pool: &'a Interpreters,
    process: Process,
    _place: SemaphorePermit<'a>,
}

struct Process {
    child: Child,
    input: ChildStdin,
    output: BufReader<ChildStdout>,
}

impl Interpreters {
    pub(crate) fn new(command: Vec<OsString>) -> Self {
        Self { command, idle: Mutex::default(), places: Semaphore::new(INTERPRETERS) }
    }

    /// Waits for one to be free.
    pub(crate) async fn take(&self) -> io::Result<Interpreter<'_>> {
        let _place = self.places.acquire().await.map_err(io::Error::other)?;
        let is_alive = |process: &mut Process| matches!(process.child.try_wait(), Ok(None));
        let idle =
            std::iter::from_fn(|| self.idle().pop()).find_map(|mut it| is_alive(&mut it).then_some(it));
        let process = match idle {
            Some(process) => process,
            None => self.start().await?,
        };
        Ok(Interpreter { pool: self, process, _place })
    }

    async fn start(&self) -> io::Result<Process> {
        // That is this very program, even if an upgrade has replaced its file.
        let mut command = Command::new("/proc/self/exe");
        command.arg0(&self.command[0]).args(&self.command[1..]).env_clear().process_group(0);
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .kill_on_drop(true)
            .spawn()?;
        let (input, output) = child.stdin.take().zip(child.stdout.take()).expect("both are piped");
        let mut process = Process { child, input, output: BufReader::new(output) };
        match process.receive().await? {
            Report::Ready => Ok(process),
            _ => Err(io::ErrorKind::InvalidData.into()),
        }
    }

    fn idle(&self) -> MutexGuard<'_, Vec<Process>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Interpreter<'_> {
    pub(crate) async fn ask(&mut self, order: &Order) -> io::Result<Report> {
        self.process.input.write_all(&frame(order)).await?;
        self.process.receive().await
    }

    /// Keeps it for the next script. Its last must have ended.
    pub(crate) fn release(self) {
        self.pool.idle().push(self.process);
    }
}

impl Process {
    async fn receive(&mut self) -> io::Result<Report> {
        let length = self.output.read_u32_le().await? as usize;
        let mut body =
            vec![0; Some(length).filter(|&length| length <= FRAME_BYTES).ok_or(io::ErrorKind::InvalidData)?];
        self.output.read_exact(&mut body).await?;
        Report::decode(&body)
    }
}
