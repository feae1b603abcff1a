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
