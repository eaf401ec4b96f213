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

fn in_thread() -> std::thread::Result<u32> {
    std::thread::spawn(|| load_prices(std::hint::black_box(None))).join()
}

fn main() {
    match std::env::args().nth(1).unwrap().as_str() {
        "expect" => println!("{}", load_prices(std::hint::black_box(None))),
        "joined" => println!("{}", in_thread().unwrap()),
        "resumed" => std::panic::resume_unwind(in_thread().unwrap_err()),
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
