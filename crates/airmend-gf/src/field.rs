//! Scalar arithmetic in GF(256), modulo x⁸ + x⁴ + x³ + x² + 1.

/// The terms below x⁸. It is the field of RFC 5510, RFC 8681 and ISA-L.
pub(crate) const POLYNOMIAL: u8 = 0x1d;

/// Multiplies by shift and exclusive or. It builds the tables at compile time.
pub(crate) const fn slow_mul(mut a: u8, mut b: u8) -> u8 {
    let mut product = 0;
    while b != 0 {
        if b & 1 != 0 {
            product ^= a;
        }
        a = (a << 1) ^ ((a >> 7) * POLYNOMIAL);
        b >>= 1;
    }
    product
}

/// Powers of the generator 2, twice over so that a sum of two logarithms needs no reduction.
static EXP: [u8; 512] = {
    let mut table = [1; 512];
    let mut power = 1;
    while power < 512 {
        table[power] = slow_mul(table[power - 1], 2);
        power += 1;
    }
    table
};

static LOG: [u8; 256] = {
    let mut table = [0; 256];
    let mut power = 0;
    while power < 255 {
        table[EXP[power] as usize] = power as u8;
        power += 1;
    }
    table
};

/// For each coefficient, its products with all low nibbles and with all high nibbles.
#[allow(dead_code, reason = "the portable kernel has no use for it")]
pub(crate) static NIBBLE_PRODUCTS: [[u8; 32]; 256] = {
    let mut table = [[0; 32]; 256];
    let mut index = 0;
    while index < 256 * 16 {
        let coefficient = index / 16;
        let nibble = index % 16;
        table[coefficient][nibble] = slow_mul(coefficient as u8, nibble as u8);
        table[coefficient][16 + nibble] = slow_mul(coefficient as u8, (nibble as u8) << 4);
        index += 1;
    }
    table
};

static INVERSES: [u8; 256] = {
    let mut table = [0; 256];
    let mut power = 0;
    while power < 255 {
        table[EXP[power] as usize] = EXP[255 - power];
        power += 1;
    }
    table
};

#[inline]
pub(crate) fn mul(a: u8, b: u8) -> u8 {
    if a == 0 || b == 0 {
        return 0;
    }
    EXP[usize::from(LOG[usize::from(a)]) + usize::from(LOG[usize::from(b)])]
}

/// The inverse of a non-zero element.
#[inline]
pub(crate) const fn inverse(a: u8) -> u8 {
    debug_assert!(a != 0);
    INVERSES[a as usize]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tables_agree_with_long_multiplication() {
        for a in 0..=255 {
            for b in 0..=255 {
                assert_eq!(mul(a, b), slow_mul(a, b));
            }
            assert!(a == 0 || mul(a, inverse(a)) == 1);
        }
    }
}
