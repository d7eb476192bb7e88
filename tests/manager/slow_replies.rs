//! A token endpoint that issues at once and replies late.

use clear_auth::ErrorKind;
use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use crate::support::{
    HOUR, MINUTE, SECOND,
    model::{Fault, Model},
    ms,
    replica::Replica,
    store::ModelStore,
};

#[tokio::test(start_paused = true)]
async fn a_fleet_waits_for_the_one_reply() {
    for delay in [12, 25, 58] {
        let model = Model::new();
        model.state().reply_delay = SECOND * delay;
        let store = ModelStore::new(&model);
        let fleet = [(); 4].map(|()| Replica::new(&model, &store).tokens);
        let waits = join_all(fleet.iter().map(|tokens| model.recovery(tokens, ms(100)))).await;
        assert!(waits.iter().all(|wait| *wait < SECOND * (delay + 1)), "{waits:?}");
        assert_eq!(model.requests(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_caller_keeps_its_own_limit_and_the_reply_is_still_taken() {
    let model = Model::new();
    model.state().reply_delay = SECOND * 50;
    let tokens = model.builder().max_wait(SECOND * 2).build().unwrap();
    let start = Instant::now();
    assert_eq!(tokens.token().await.unwrap_err().kind(), ErrorKind::Timeout);
    assert_eq!(start.elapsed(), SECOND * 2);
    sleep(MINUTE).await;
    assert_eq!((tokens.token().await.unwrap().expose(), model.requests()), ("token-1", 1));
}

#[tokio::test(start_paused = true)]
async fn the_limit_is_a_minute_unless_it_is_set() {
    for (set, expected) in [(None, 60), (Some(5), 5), (Some(300), 300)] {
        let model = Model::new();
        model.set_fault(Some(Fault::Hang));
        let builder = set
            .into_iter()
            .fold(model.builder(), |builder, set| builder.token_timeout(SECOND * set));
        let (tokens, start) = (builder.max_wait(HOUR).build().unwrap(), Instant::now());
        assert_eq!(tokens.token().await.unwrap_err().kind(), ErrorKind::Transport);
        assert_eq!(start.elapsed().as_secs(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_holder_that_dies_while_it_waits_is_replaced_within_twenty_seconds() {
    for lives in [1, 3, 4, 17, 40] {
        let model = Model::new();
        model.state().reply_delay = SECOND * 50;
        let store = ModelStore::new(&model);
        let [holder, other] = [(); 2].map(|()| Replica::new(&model, &store));
        let tokens = holder.tokens.clone();
        tokio::spawn(async move { tokens.token().await });
        sleep(SECOND * lives + ms(100)).await;
        holder.kill();
        model.state().reply_delay = ms(20);
        assert!(model.recovery(&other.tokens, SECOND).await < SECOND * 20);
        assert_eq!(model.requests(), 2);
    }
}
