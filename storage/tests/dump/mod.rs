//! Files as text, for the golden tests.

/// The rows of 32 bytes that are not all zero, each with its offset.
pub fn rows(file: &[u8]) -> String {
    let used = file.chunks(32).enumerate().filter(|(_, row)| row.iter().any(|&byte| byte != 0));
    let hex = |row: &[u8]| String::from_iter(row.iter().map(|byte| format!("{byte:02x}")));
    used.map(|(index, row)| format!("{:05} {}\n", index * 32, hex(row))).collect()
}
