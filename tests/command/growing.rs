//! A config file that grows and changes, while each key stays with its company.

use std::collections::BTreeMap;

use fastrand::Rng;

use crate::{
    harness::{Group, eventually, run},
    secret_changes::clear_for_any_secret,
};

#[tokio::test]
async fn a_workspace_with_its_own_credential_takes_no_other_from_the_top() {
    let group = Group::start(&["pune"]).await;
    let (secret, token) = ("client_secret_file = 'pune.secret'", "access_token = 'hunter2'");
    let keys = "key_files = { erp = 'pune.erp' }";
    let cases = [
        (keys, secret.to_owned(), "own client_secret_file, so it must not take key_files"),
        (keys, token.to_owned(), "own access_token, so it must not take key_files"),
        (token, format!("{secret}\n{keys}"), "must not take access_token"),
        (secret, format!("{token}\n{keys}"), "must not take client_secret_file"),
    ];
    let base_url = format!("base_url = '{}'", group["pune"].url());
    for (top, own, problem) in cases {
        group.configure(&format!("{base_url}\n{top}\n[workspaces.pune]\n{own}"));
        for command in ["serve --listen 0", "check", "token"] {
            let ran = run(&mut group.command(command)).await;
            assert!(ran.code == 2 && ran.stderr.contains(problem), "{problem}: {ran:?}");
            assert!(ran.stderr.contains("from the top to the [workspaces.NAME]"), "{ran:?}");
        }
    }
    assert_eq!(group.token_requests(), [0]);
}

#[tokio::test]
async fn a_file_grows_from_one_workspace_to_several_and_no_key_changes_its_company() {
    let group = Group::start(&["delhi", "pune"]).await;
    let (delhi, key) = (group.section("delhi"), Group::key("delhi"));
    let alone = delhi.split_once('\n').unwrap().1;
    let pune = group.section("pune").replace("key_files", "# key_files");
    group.configure(alone);
    let gateway = group.gateway("").await;
    assert_eq!(gateway.whose(&key).await, "delhi");

    group.configure(&format!("{alone}{pune}"));
    gateway.logs("must not take key_files from the top").await;
    assert_eq!(gateway.whose(&key).await, "delhi");

    group.configure(&format!("{delhi}{pune}"));
    gateway.logs("workspace `pune`: added").await;
    let new_key = gateway.key(group["pune"].secret()).await;
    assert_eq!([gateway.whose(&key).await, gateway.whose(&new_key).await], ["delhi", "pune"]);
    assert_eq!(group.token_requests(), [1, 1]);
}

#[tokio::test]
async fn a_credential_at_the_top_that_no_workspace_uses_earns_a_warning() {
    let group = Group::start(&["delhi", "pune"]).await;
    let delhi = group.section("delhi");
    group.configure(&format!("{}{}", delhi.split_once('\n').unwrap().1, group.section("pune")));
    let (check, gateway) = (run(&mut group.command("check")).await, group.gateway("").await);
    for field in ["client_secret_file", "key_files"] {
        let warning = format!("{field} at the top of the config file is unused");
        assert!(check.code == 0 && check.stdout.contains(&warning), "{check:?}");
        gateway.logs(&warning).await;
    }
    assert_eq!(gateway.whose(&Group::key("delhi")).await, "401");
}

const KEYS: [&str; 4] = ["key-0", "key-1", "key-2", "key-3"];
const COMPANIES: [&str; 4] = ["delhi", "goa", "pune", "riyadh"];
/// The name under which [`Layout`] keeps the top of the file.
const TOP: &str = "";

#[derive(Clone, Debug, Default)]
struct Section {
    secret: Option<&'static str>,
    key: Option<&'static str>,
    has_typo: bool,
}

#[derive(Clone, Debug)]
struct Layout(BTreeMap<&'static str, Section>);

impl Layout {
    fn text(&self) -> String {
        let section = |(name, section): (&&str, &Section)| {
            let lines = [
                (*name != TOP).then(|| format!("[workspaces.{name}]\n")),
                section.secret.map(|secret| format!("client_secret = '{secret}'\n")),
                section.key.map(|key| format!("key_files = {{ erp = '{key}' }}\n")),
                section.has_typo.then(|| "token_qota = 1\n".to_owned()),
            ];
            lines.into_iter().flatten().collect::<String>()
        };
        self.0.iter().map(section).collect()
    }

    /// Makes one edit, and gives the keys that it may move: those that it writes or deletes, and those
    /// of a workspace whose secret it changes.
    fn edit(&mut self, rng: &mut Rng) -> Vec<&'static str> {
        let name = rng.choice([TOP, "a", "b", "c"]).unwrap();
        let secret = rng.choice(COMPANIES).filter(|_| rng.u8(..4) > 0);
        let key = rng.choice(KEYS).filter(|_| rng.bool());
        let top_key = self.0[TOP].key;
        let heirs = self.0.values().filter(|section| section.secret.is_none());
        let keys_of_heirs: Vec<_> = heirs.filter_map(|section| section.key).collect();
        let Some(section) = self.0.get_mut(name) else {
            let top = self.0.get_mut(TOP).unwrap();
            let new = match rng.u8(..4) {
                0 => std::mem::take(top),
                _ => Section { secret, key, has_typo: rng.u8(..6) == 0 },
            };
            let named = Vec::from_iter(new.key);
            self.0.insert(name, new);
            return named;
        };
        match rng.u8(..4) {
            0 => {
                section.secret = secret;
                let inherited = if name == TOP { keys_of_heirs } else { Vec::new() };
                section.key.or(top_key).into_iter().chain(inherited).collect()
            }
            1 => std::mem::replace(&mut section.key, key).into_iter().chain(key).collect(),
            _ if name == TOP => Vec::new(),
            _ => Vec::from_iter(self.0.remove(name).unwrap().key),
        }
    }
}

#[tokio::test]
async fn no_edit_moves_a_key_to_another_company_unless_it_names_the_key_or_its_secret() {
    let (group, (url, _)) = (Group::start(&[]).await, clear_for_any_secret().await);
    KEYS.iter().for_each(|key| group.file(key, format!("the value of {key}")));
    let write =
        |layout: &Layout| group.configure(&format!("base_url = '{url}'\n{}", layout.text()));
    let mut kept = 0;
    for seed in 0..12 {
        let mut rng = Rng::with_seed(seed);
        let alone = Section { secret: Some("delhi"), key: Some(KEYS[0]), has_typo: false };
        let mut layout = Layout([(TOP, alone)].into());
        write(&layout);
        let gateway = group.gateway("--monitor-listen 0").await;
        let companies = async || {
            eventually(async || !gateway.monitor("/-/status").await.1.contains("new_secret")).await;
            let mut companies = BTreeMap::new();
            for key in KEYS {
                let answer = gateway.whose(&format!("the value of {key}")).await;
                companies.extend(
                    answer.strip_prefix("token of ").map(|company| (key, company.to_owned())),
                );
            }
            companies
        };
        let mut before = companies().await;
        for _ in 0..12 {
            let mut edited = layout.clone();
            let named = edited.edit(&mut rng);
            write(&edited);
            let is_accepted = gateway.reload().await;
            let after = companies().await;
            for (key, company) in after.iter().filter(|(key, _)| !named.contains(key)) {
                let Some(old) = before.get(key) else { continue };
                assert_eq!(
                    company,
                    old,
                    "seed {seed}, {key}:\n{}\nbecame\n{}",
                    layout.text(),
                    edited.text()
                );
                kept += 1;
            }
            if is_accepted {
                (layout, before) = (edited, after);
            } else {
                write(&layout);
                assert!(gateway.reload().await, "seed {seed}: {}", gateway.log());
                before = companies().await;
            }
        }
    }
    assert!(kept > 50, "{kept}");
}
