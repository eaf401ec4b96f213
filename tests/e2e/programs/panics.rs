// Panics in the way that its argument names.
fn load_prices(list: Option<u32>) -> u32 {
    list.expect("no price list") // expect
}

fn close_shop() {
    panic!("shop closed");
}

extern "C" fn called_from_c() {
    close_shop();
}

fn main() {
    match std::env::args().nth(1).unwrap().as_str() {
        "expect" => println!("{}", load_prices(std::hint::black_box(None))),
        "constant" => close_shop(),
        "boundary" => called_from_c(),
        kind => {
            let _ = std::panic::catch_unwind(close_shop);
            if kind == "abort" {
                std::process::abort();
            }
        }
    }
}
