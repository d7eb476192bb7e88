//! Going on without the store.

use clear_auth::{ErrorKind, State, StoreOutage};
use tokio::time::sleep;

use crate::support::{
    DAY, HOUR, MINUTE, SECOND,
    model::Model,
    replica::Replica,
    store::{Health, ModelStore},
};

fn continuing(model: &Model, store: &ModelStore) -> Replica {
    Replica::from(model.builder().store_outage(StoreOutage::Continue), model, store)
}

#[tokio::test(start_paused = true)]
async fn a_lone_process_keeps_working_and_its_requests_are_counted_once() {
    for outage in [Health::Down, Health::Hanging, Health::ReadOnly, Health::LosingAnswers] {
        let model = Model::new();
        let store = ModelStore::new(&model);
        let tokens = continuing(&model, &store).tokens;
        tokens.token().await.unwrap();
        store.set(outage);
        for minute in 0..4 * 60 {
            if minute == 100 {
                model.revoke();
            }
            assert!(model.succeeds(&tokens).await, "{outage:?} {minute}: {:?}", tokens.status());
            sleep(MINUTE).await;
        }
        let takes_writes = outage == Health::LosingAnswers;
        let state = if takes_writes { State::Ready } else { State::Degraded };
        assert_eq!(tokens.status().state(), state, "{outage:?}");
        assert_eq!(model.requests(), 5, "{outage:?}");

        store.set(Health::Up);
        sleep(SECOND * 30).await;
        let newcomer = Replica::new(&model, &store).tokens;
        assert!(model.succeeds(&newcomer).await);
        assert_eq!((model.requests(), newcomer.status().quota_used()), (5, 5), "{outage:?}");
        assert_eq!(tokens.status().state(), State::Ready);
    }
}

#[tokio::test(start_paused = true)]
async fn a_process_can_start_during_an_outage() {
    let model = Model::new();
    let store = ModelStore::new(&model);
    store.set(Health::Down);
    assert!(model.succeeds(&continuing(&model, &store).tokens).await);
}

#[tokio::test(start_paused = true)]
async fn it_goes_on_from_the_last_count_at_the_budgets_pace() {
    let model = Model::lasting(None);
    let store = ModelStore::new(&model);
    let tokens = continuing(&model, &store).tokens;
    while tokens.rotate().await.is_ok() {}
    store.set(Health::Down);
    for _ in 0..25 * 60 {
        model.revoke();
        model.succeeds(&tokens).await;
        sleep(MINUTE).await;
    }
    assert!((100..=288).contains(&model.peak(DAY)), "{}", model.peak(DAY));
}

#[tokio::test(start_paused = true)]
async fn a_good_token_is_not_replaced_without_the_store() {
    let model = Model::new();
    let store = ModelStore::new(&model);
    let tokens = continuing(&model, &store).tokens;
    tokens.token().await.unwrap();
    store.set(Health::Down);
    sleep(MINUTE * 59).await;
    assert_eq!(tokens.rotate().await.unwrap_err().kind(), ErrorKind::Store);
    assert_eq!(model.requests(), 1);
}

#[tokio::test(start_paused = true)]
async fn afterwards_a_fleet_has_one_token_and_the_sum_of_the_counts() {
    let model = Model::new();
    let store = ModelStore::new(&model);
    let fleet = [(); 3].map(|()| continuing(&model, &store).tokens);
    for tokens in &fleet {
        tokens.token().await.unwrap();
    }
    store.set(Health::Down);
    sleep(HOUR + MINUTE).await;
    for tokens in fleet.iter().chain(&fleet) {
        assert!(model.succeeds(tokens).await);
        sleep(SECOND * 7).await;
    }
    let requests = model.requests();
    assert!(requests > 4);

    store.set(Health::Up);
    sleep(SECOND * 30).await;
    for tokens in &fleet {
        assert!(model.succeeds(tokens).await);
        assert_eq!(tokens.status().quota_used() as usize, requests);
    }
    assert_eq!(model.requests(), requests);
}
