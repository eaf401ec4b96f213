use std::hint::black_box;

#[allow(unconditional_recursion)]
fn descend(depth: u64) -> u64 {
    let pad = black_box([depth; 20]);
    descend(depth + 1) + pad[3]
}

fn main() {
    std::thread::spawn(|| ()).join().unwrap();
    println!("{}", descend(0));
}
