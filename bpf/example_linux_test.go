package bpf_test

import (
	"fmt"

	"refrain/bpf"
)

// Attaching needs root and an interface of one's own: package xsk's example goes all the way.
func ExampleAttach() {
	program, err := bpf.Attach(bpf.Options{Interface: -1, Queues: 1, Take: bpf.All})
	if err != nil {
		fmt.Println("there is no such interface")
		return
	}
	defer program.Close()
	// Output: there is no such interface
}
