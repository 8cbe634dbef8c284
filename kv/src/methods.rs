//! The methods of `StateMachine` that are the same for each kind of store.

/// Writes them for a type that wraps a [`Machine`](crate::machine::Machine).
macro_rules! common_methods {
    () => {
        /// Version 2 adds the cursors of the Redis port's `SCAN`.
        const VERSIONS: std::ops::RangeInclusive<u32> = 1..=$crate::cursors::CURSORS_VERSION;

        fn apply(&mut self, context: &loggos_core::Context, command: &[u8], reply: &mut Vec<u8>) {
            self.try_apply(context, command, reply)
                .unwrap_or_else(|reason| $crate::reply::Reply::Refused(&reason).encode(reply));
        }

        fn try_apply(
            &mut self,
            context: &loggos_core::Context,
            command: &[u8],
            reply: &mut Vec<u8>,
        ) -> Result<(), String> {
            self.0.apply(context, command, reply)
        }

        fn query(&self, query: &[u8], reply: &mut Vec<u8>) {
            self.0.query(query, reply);
        }

        fn check(command: &[u8]) -> Result<(), String> {
            $crate::message::Message::decode(command).map(drop).map_err(|invalid| invalid.to_string())
        }

        fn check_versioned(version: u32, command: &[u8]) -> Result<(), String> {
            $crate::cursors::CursorRequest::decode(version, command)
                .map_or_else(|| Self::check(command), |_| Ok(()))
        }

        /// Equal stores give equal bytes, in memory and on disk.
        fn snapshot(&mut self) -> Box<dyn std::io::Read + Send> {
            self.0.snapshot()
        }

        fn restore(&mut self, snapshot: &mut dyn std::io::Read) -> std::io::Result<()> {
            self.0.restore(snapshot)
        }

        fn split_off(&mut self, split: &loggos_core::Split) -> Option<Self> {
            Some(Self(self.0.split_off(split)))
        }

        /// Keys and values, and 56 bytes for each pair. One that expires counts its key and those once more.
        /// Open transactions count too.
        fn size(&self) -> u64 {
            self.0.size()
        }

        fn may_grow(command: &[u8]) -> bool {
            $crate::message::Message::decode(command).is_ok_and(|message| message.may_grow())
        }

        fn extra_growth(command: &[u8]) -> u64 {
            $crate::transaction::TxnRequest::extra_growth(command)
        }

        fn needs_admin(item: &[u8]) -> bool {
            $crate::transaction::TxnRequest::is_backup(item)
        }

        fn alarm(&self) -> Option<loggos_core::Stamp> {
            self.0.alarm()
        }

        fn read_alarm(&self) -> Option<loggos_core::Stamp> {
            self.0.read_alarm()
        }

        fn wake(&mut self, context: &loggos_core::Context, report: &mut Vec<u8>) {
            self.0.wake(context, report);
        }

        /// The filter is a prefix, and only commands that changed a key are wanted.
        fn select(prefix: &[u8], command: &[u8], reply: &[u8]) -> bool {
            let mut is_wanted = false;
            !Self::keys_of(Some(command), reply, &mut |key| is_wanted |= key.starts_with(prefix)) || is_wanted
        }

        fn keys_of(command: Option<&[u8]>, reply: &[u8], visit: &mut dyn FnMut(&[u8])) -> bool {
            $crate::watch::changes::visit_keys(command, reply, visit)
        }
    };
}

pub(crate) use common_methods;
