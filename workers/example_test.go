package workers_test

import (
	"fmt"

	"refrain/workers"
)

func ExampleRing() {
	ring := workers.NewRing(4096, 64)
	for _, word := range []string{"verse", "chorus"} {
		ring.Send(copy(ring.Buffer(), word))
	}
	ring.Flush()

	batch := make([][]byte, 8)
	fmt.Printf("%s\n", batch[:ring.Receive(batch)])
	// Output: [verse chorus]
}
