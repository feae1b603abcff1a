//! The papers' reference values.

use airmend_core::model::*;

#[test]
fn lins_table_iv() {
    let rows: [(f64, _, _, _); 7] = [
        (0.1, 0, 1.000e-4, 0.99931),
        (0.2, 1, 2.037e-5, 0.99986),
        (0.3, 2, 1.842e-5, 0.99987),
        (0.4, 3, 4.502e-5, 0.99969),
        (0.5, 5, 3.252e-5, 0.99978),
        (0.6, 7, 1.183e-4, 0.99919),
        (0.7, 8, 3.245e-3, 0.97795),
    ];
    for (per_attempt, h, residual, decodable) in rows {
        let loss = per_attempt.powi(4);
        assert_eq!(least_repair(&VideoShape::HIGHWAY, LIN_BLOCK, LIN_BLOCK, loss, LIN_TARGET), h);
        let computed = residual_loss(LIN_BLOCK, h, loss);
        assert!((computed / residual - 1.0).abs() < 5e-4, "{per_attempt}: {computed}");
        assert!((VideoShape::HIGHWAY.decodable_frames(computed) - decodable).abs() < 5e-6, "{per_attempt}");
    }
}

#[test]
fn the_models_hold_at_their_edges() {
    assert_eq!(residual_loss(8, 3, 0.0), 0.0);
    assert!((residual_loss(128, 128, 1.0) - 1.0).abs() < 1e-9);
    assert!((residual_loss(1, 2, 0.1) - 0.001).abs() < 1e-12);
    assert_eq!(
        (VideoShape::HIGHWAY.decodable_frames(0.0), VideoShape::HIGHWAY.decodable_frames(1.0)),
        (1.0, 0.0)
    );
    // With no B frames, frame j needs j + 1 frames.
    let expected = (0.9 + 0.81 + 0.729) / 3.0;
    assert!((VideoShape::new(3, 1, [1.0; 3]).decodable_frames(0.1) - expected).abs() < 1e-12);
}

#[test]
fn eq_4_recovers_the_loss_per_attempt() {
    for loss in [0.05, 0.3, 0.6, 0.9f64] {
        let retries = 1000.0 * (loss + loss.powi(2) + loss.powi(3));
        assert!((attempt_loss(1000.0, retries, 4) - loss).abs() < 1e-6);
    }
    assert_eq!((attempt_loss(8.0, 0.0, 4), attempt_loss(8.0, 99.0, 4)), (0.0, 1.0));
}

#[test]
fn fengs_repair_for_each_frame_type() {
    let table = |goal| [0.05, 0.1, 0.2, 0.3, 0.4].map(|loss| VideoShape::FENG.feng_repair(goal, loss));
    let [only_fec, only_pfr, both] = ["only-fec", "only-pfr", "pfr"]
        .map(|name| airmend_core::Scheme::from_name(name).unwrap().feng_goal().unwrap());
    assert_eq!(table(only_fec), [[2, 0, 0], [4, 1, 0], [7, 2, 0], [11, 3, 0], [16, 4, 0]]);
    assert_eq!(table(only_pfr), [[4, 2, 0], [6, 2, 0], [10, 4, 0], [15, 4, 1], [16, 4, 1]]);
    assert!(table(both).iter().all(|[i, p, b]| i > p && p > b));
    assert_eq!(VideoShape::FENG.feng_repair(both, 0.51), [0; 3]);
}

#[test]
fn shihs_rate_repair_and_priorities() {
    let rate = |loss| tcp_friendly_rate(1000.0, core::time::Duration::from_millis(25), loss).round();
    assert_eq!([rate(0.01), rate(0.05)], [449_329.0, 147_435.0]);
    assert_eq!(
        [(10, 0.01), (10, 0.05), (30, 0.1)].map(|(k, loss)| repair_for_target(k, loss, SHIH_TARGET)),
        [4, 7, 17]
    );
    assert!((0..12).map(|place| priority_distance(place, 12, 3)).eq([0, 4, 8, 1, 5, 9, 2, 6, 10, 3, 7, 11]));
}

#[test]
fn the_extended_gilbert_model_fits_its_runs() {
    // Six runs of one loss, and four of three.
    let model = ExtendedGilbert::fit(318.0, 18.0, [10.0, 4.0, 4.0, 0.0, 0.0, 0.0, 0.0, 0.0]);
    assert!((model.mean_burst() - 1.8).abs() < 1e-9 && (model.mean_distance() - 30.0).abs() < 1e-9);
}
