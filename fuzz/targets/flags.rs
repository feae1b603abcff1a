//! Command lines, with a word to a line, and the values of flags.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let words = || bytes.split(|&byte| byte == b'\n').filter(|word| !word.is_empty());
    for word in words() {
        airmend::value(&String::from_utf8_lossy(word));
    }
    // Setting up every command's flags is slow, so an input of one word is only a value.
    if words().count() > 1 {
        airmend::command_line(words());
    }
});
