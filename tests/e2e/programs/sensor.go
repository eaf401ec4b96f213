// Recovers from faults of its own. With an argument, it then crashes in C, and with two in Go.
package main

// static int peek(int* address) { return *address; }
import "C"
import "os"

var missing *int

func survive() {
	defer func() { println("recovered:", recover() != nil) }()
	println(*missing)
}

func readSensor() {
	println(C.peek(nil))
}

func main() {
	survive()
	if len(os.Args) > 2 {
		println(*missing)
	} else if len(os.Args) > 1 {
		readSensor()
	}
}
