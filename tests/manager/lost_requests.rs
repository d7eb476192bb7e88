//! Token requests and store writes whose outcome nobody learns.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use clear_auth::{
    ErrorKind, State, StoreOutage, TokenManager,
    store::{Snapshot, Store},
};
use tokio::time::{sleep, timeout};
use tower::BoxError;

use crate::support::{
    HOUR, MINUTE, SECOND,
    model::{Fault, Model},
    ms,
    replica::Replica,
    store::{Health, ModelStore},
};

async fn with_token() -> (Model, ModelStore) {
    let model = Model::new();
    let store = ModelStore::new(&model);
    Replica::new(&model, &store).tokens.token().await.unwrap();
    (model, store)
}

#[tokio::test(start_paused = true)]
async fn a_token_that_a_killed_rotation_revoked_is_not_handed_out_as_good() {
    for (later, state) in [(SECOND, State::Refreshing), (MINUTE, State::Degraded)] {
        let (model, store) = with_token().await;
        let operator = Replica::new(&model, &store);
        assert!(timeout(ms(30), operator.tokens.rotate()).await.is_err());
        operator.kill();
        sleep(later).await;

        let job = Replica::new(&model, &store).tokens;
        assert_eq!(job.stored_status().await.unwrap().state(), state);
        assert_eq!(job.settled_token().await.unwrap().expose(), "token-3");
        assert_eq!(job.stored_status().await.unwrap().state(), State::Ready);
    }
}

#[tokio::test(start_paused = true)]
async fn nor_is_one_that_a_lost_or_unreadable_reply_revoked() {
    for fault in [Fault::Lost, Fault::Torn, Fault::Empty, Fault::Hang] {
        let (model, store) = with_token().await;
        let operator = Replica::failing(fault, &model, &store);
        operator.tokens.rotate().await.unwrap_err();
        sleep(MINUTE).await;
        operator.kill();

        let job = Replica::new(&model, &store).tokens;
        assert_eq!(job.stored_status().await.unwrap().state(), State::Degraded, "{fault:?}");
        assert_eq!(job.settled_token().await.unwrap().expose(), "token-3", "{fault:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn without_a_new_token_the_doubtful_one_is_an_error_unless_a_401_can_be_retried() {
    let (model, store) = with_token().await;
    Replica::failing(Fault::Lost, &model, &store).tokens.rotate().await.unwrap_err();
    let job = Replica::failing(Fault::Unreachable, &model, &store).tokens;
    for _ in 0..2 {
        assert_eq!(job.settled_token().await.unwrap_err().kind(), ErrorKind::Transport);
    }
    assert_eq!(job.token().await.unwrap().expose(), "token-1");
}

#[tokio::test(start_paused = true)]
async fn a_request_that_clear_turned_away_puts_no_token_in_doubt() {
    for fault in [Fault::Denied("CLI-SEC-003"), Fault::ServerError, Fault::Unreachable] {
        let (model, store) = with_token().await;
        Replica::failing(fault, &model, &store).tokens.rotate().await.unwrap_err();
        let job = Replica::new(&model, &store).tokens;
        assert_eq!(job.settled_token().await.unwrap().expose(), "token-1", "{fault:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_settled_token_outwaits_the_delay_before_a_refresh_that_is_due() {
    let (model, store) = with_token().await;
    // Its note makes the next replica give the others a head start.
    Replica::failing(Fault::Unreachable, &model, &store).tokens.rotate().await.unwrap_err();
    sleep(MINUTE * 56).await;
    let job = Replica::new(&model, &store).tokens;
    assert_eq!(job.settled_token().await.unwrap().expose(), "token-2");
}

#[tokio::test(start_paused = true)]
async fn a_failed_read_during_anothers_request_does_not_settle_the_old_token() {
    let (model, store) = with_token().await;
    let [holder, other] = [(); 2].map(|()| Replica::new(&model, &store).tokens);
    model.state().reply_delay = SECOND * 8;
    let blip = async {
        sleep(SECOND).await;
        store.set(Health::Down);
        sleep(SECOND).await;
        store.set(Health::Up);
    };
    let settled = async {
        sleep(ms(100)).await;
        other.settled_token().await
    };
    let (_, settled, ()) = tokio::join!(holder.rotate(), settled, blip);
    assert_eq!(settled.unwrap_err().kind(), ErrorKind::Store);
}

#[tokio::test(start_paused = true)]
async fn a_reply_that_was_lost_during_an_outage_is_remembered_after_it() {
    let (model, store) = with_token().await;
    let builder = model.builder().store_outage(StoreOutage::Continue);
    let app = Replica::from(builder, &model, &store).tokens;
    assert!(model.succeeds(&app).await);
    store.set(Health::Down);
    sleep(MINUTE).await;
    model.set_fault(Some(Fault::Lost));
    assert_eq!(model.call(&app, "/bad").await.unwrap().status(), 401);

    model.set_fault(None);
    store.set(Health::Up);
    sleep(MINUTE).await;
    let job = Replica::new(&model, &store).tokens;
    assert_eq!(job.settled_token().await.unwrap().expose(), "token-3");
}

/// A store whose writes land after `commit`, even if their caller has given up.
#[derive(Clone)]
struct SlowCommits {
    store: ModelStore,
    commit: Duration,
    is_slow: Arc<AtomicBool>,
}

impl SlowCommits {
    fn manager(model: &Model, commit: Duration) -> (Self, TokenManager) {
        let store = Self { store: ModelStore::new(model), commit, is_slow: Arc::new(true.into()) };
        (store.clone(), model.builder().store(store).build().unwrap())
    }
}

impl Store for SlowCommits {
    async fn load(&self, key: &str) -> Result<Snapshot, BoxError> {
        self.store.load(key).await
    }

    async fn swap(&self, key: &str, old: Option<&[u8]>, new: &[u8]) -> Result<bool, BoxError> {
        let (this, key) = (self.clone(), key.to_owned());
        let (old, new) = (old.map(<[u8]>::to_vec), new.to_vec());
        let commit = tokio::spawn(async move {
            sleep(this.commit * this.is_slow.load(Relaxed).into()).await;
            this.store.swap(&key, old.as_deref(), &new).await
        });
        commit.await?
    }
}

#[tokio::test(start_paused = true)]
async fn commits_of_a_few_seconds_cost_nothing() {
    for commit in [2, 4] {
        let model = Model::new();
        let (_, tokens) = SlowCommits::manager(&model, SECOND * commit);
        for _ in 0..2 * 60 {
            assert!(model.succeeds(&tokens).await);
            sleep(MINUTE).await;
        }
        assert_eq!((model.requests(), tokens.status().quota_used()), (3, 3));
    }
}

#[tokio::test(start_paused = true)]
async fn a_lease_that_lands_after_its_time_limit_is_not_left_counted() {
    for commit in [6, 9, 14, 40, 200] {
        let model = Model::lasting(None);
        let (store, tokens) = SlowCommits::manager(&model, SECOND * commit);
        assert_eq!(tokens.token().await.unwrap_err().kind(), ErrorKind::Store);
        sleep(HOUR).await;
        assert_eq!(tokens.token().await.unwrap_err().kind(), ErrorKind::Store, "{commit} s");

        store.is_slow.store(false, Relaxed);
        assert!(model.recovery(&tokens, SECOND).await < SECOND * 15, "{commit} s");
        sleep(MINUTE * 5).await;
        assert_eq!((model.requests(), tokens.status().quota_used()), (1, 1), "{commit} s");
    }
}
