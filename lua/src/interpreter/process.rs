//! The interpreter's process: it confines itself, and then takes orders from its standard input.

use std::{
    cell::RefCell,
    fs::{self, File},
    io::{self, BufReader, ErrorKind, Read, Write},
    os::fd::AsFd,
    rc::Rc,
};

use rustix::process::{Resource, Rlimit, Signal, set_parent_process_death_signal, setrlimit};

use super::{redis::Caller, sandbox::Sandbox};
use crate::{Order, Report, frame, protocol::decode};

struct Node {
    input: BufReader<File>,
    output: File,
}

/// Runs scripts for the parent process, until that closes the standard input.
pub fn serve() -> io::Result<()> {
    // Files, since the standard output would be written a line at a time.
    let [input, output] =
        [io::stdin().as_fd(), io::stdout().as_fd()].map(|stream| stream.try_clone_to_owned());
    let node = Rc::new(RefCell::new(Node { input: BufReader::new(input?.into()), output: output?.into() }));
    confine()?;
    node.borrow_mut().send(&Report::Ready)?;
    loop {
        let called = node.clone();
        let caller: Caller = Rc::new(move |words, is_resp3| {
            let mut node = called.borrow_mut();
            match node.send(&Report::Call { words, is_resp3 }).and_then(|()| node.receive()) {
                Ok(Order::Reply(reply)) => reply,
                // A script could catch an error, and there is nobody left to run it for.
                _ => std::process::exit(1),
            }
        });
        // Each script has a fresh one, which is made before it comes.
        let sandbox = Sandbox::new(caller).map_err(|error| io::Error::other(error.to_string()))?;
        let order = node.borrow_mut().receive();
        let report = match order {
            Ok(Order::Compile(body)) => sandbox.compile(&body),
            Ok(Order::Run { body, keys, args }) => sandbox.run(&body, &keys, &args),
            Ok(Order::Reply(_)) => return Err(io::Error::other("a reply has come for no command")),
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(()),
            Err(error) => return Err(error),
        };
        node.borrow_mut().send(&report)?;
    }
}

/// Lua has no function for files or sockets. Should a bug give it one, this process can still open neither.
fn confine() -> io::Result<()> {
    set_parent_process_death_signal(Some(Signal::KILL))?;
    rustix::thread::set_name(c"loggos-lua")?;
    // If memory runs short, the kernel is to kill this process before the node. Not every container lets it say so.
    let _ = fs::write("/proc/self/oom_score_adj", "1000");
    for resource in [Resource::Nofile, Resource::Fsize, Resource::Core, Resource::Nproc] {
        setrlimit(resource, Rlimit { current: Some(0), maximum: Some(0) })?;
    }
    Ok(())
}

impl Node {
    fn send(&mut self, report: &Report) -> io::Result<()> {
        self.output.write_all(&frame(report))
    }

    fn receive(&mut self) -> io::Result<Order> {
        let mut length = [0; 4];
        self.input.read_exact(&mut length)?;
        let mut body = vec![0; u32::from_le_bytes(length) as usize];
        self.input.read_exact(&mut body)?;
        decode(&body)
    }
}
