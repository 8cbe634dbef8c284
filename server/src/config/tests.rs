use super::*;
use crate::serve::Serve;

fn words(text: &str) -> Result<Vec<String>, (usize, String)> {
    let serve = Serve::augment_args(Command::new("serve"));
    let settings = parse(text, &serve, Path::new("/etc/loggos"))?;
    Ok(settings.into_iter().filter_map(|(_, word)| word).collect())
}

#[test]
fn each_kind_of_value_becomes_its_flag() {
    let text = r#"
        name = "n1"
        certs = "certs"
        disks = ["a", "/b"]
        fast_path = false
        join = true
        quota = "1.5 GiB"
        drain-timeout = "1m 30s"
        groups = 24
        [cluster]
        n1 = "[::1]:7100"
        n2 = "b.example:7100"
    "#;
    let expected = [
        "--name=n1",
        "--certs=/etc/loggos/certs",
        "--disks=/etc/loggos/a,/b",
        "--fast-path=off",
        "--join",
        "--quota=1.5 GiB",
        "--drain-timeout=1m 30s",
        "--groups=24",
        "--cluster=n1=[::1]:7100,n2=b.example:7100",
    ];
    assert_eq!(words(text).unwrap(), expected);
    assert_eq!(words("join = false\ncluster = ['a=h:1', 'b=h:2']").unwrap(), ["--cluster=a=h:1,b=h:2"]);
}

#[test]
fn a_mistake_is_found_in_its_line_with_the_likely_intention() {
    for (line, advice) in [
        ("grups = 3", "unknown key \"grups\". Did you mean groups?"),
        ("data_dir = 'x'", "Did you mean dir?"),
        ("[tuning]\ngroups = 3", "only [cluster] is a section"),
        ("mode = 'wintr'", "Did you mean \"winter\"?"),
        ("log-format = 'JSON'", "Did you mean \"json\"?"),
        ("mode = winter", "Did you mean \"winter\", in quotes?"),
        ("quota = 4GiB", "Did you mean \"4GiB\", in quotes?"),
        ("quota = 'plenty'", "like \"4 GiB\""),
        ("drain-timeout = 5", "like \"500ms\""),
        ("groups = 0", "groups must be from 1 to 4096, not 0"),
        ("groups = [1, 2]", "expected one value"),
        ("join = 'yes'", "expected true or false"),
        ("name = 'n2'", "duplicate key"),
        ("mode: winter", "Write key = value"),
        ("mode = “winter”", "straight quotes"),
        ("dir = \"C:\\new\"", "single quotes"),
        ("[cluster]\nn1 = 'h:1'\ngroups = 3", "put that section last"),
    ] {
        let text = format!("name = 'n1'\n\n{line}\n");
        let (offset, why) = words(&text).unwrap_err();
        assert!(why.contains(advice), "{line}: {why}");
        assert_eq!(text[..offset].matches('\n').count(), 2, "{line}");
    }
}

#[test]
fn a_file_from_windows_reads_the_same() {
    let (plain, windows) = ("dir = \"dätä\"\njoin = true\n", "\u{feff}dir = \"dätä\"\r\njoin = true\r\n");
    for text in [windows, windows.trim_start_matches('\u{feff}')] {
        let wide = |bytes: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(bytes));
        for bytes in [text.into(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)] {
            assert_eq!(text::decode(&bytes).unwrap(), plain);
        }
    }
    assert!(text::decode(b"\ndir = \"d\xe4t\xe4\"").unwrap_err().starts_with("line 2 is not UTF-8"));
}
