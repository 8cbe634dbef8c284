//! Any bytes get a well-formed reply from the store, and a command decodes only as it encodes.

#![no_main]

use loggos_core::{Context, StateMachine};
use loggos_kv::{
    Store,
    internal::{Command, Reply, TxnResponse},
};

libfuzzer_sys::fuzz_target!(|commands: Vec<&[u8]>| {
    let mut store = Store::default();
    store.prefetch(&commands);
    for bytes in commands {
        let (mut applied, mut queried) = (Vec::new(), Vec::new());
        store.apply(&Context::default(), bytes, &mut applied);
        store.query(bytes, &mut queried);
        assert!(
            [&applied, &queried]
                .iter()
                .all(|reply| Reply::decode(reply).is_some() || TxnResponse::decode(reply).is_some())
        );
        Store::select(&[], bytes, &applied);
        let _ = (Reply::decode(bytes), loggos_net::feed::Page::decode(bytes.to_vec().into()));
        if let Ok(command) = Command::decode(bytes) {
            assert_eq!(command.encode().unwrap(), bytes);
        }
    }
});
