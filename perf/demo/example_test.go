package demo_test

import (
	"context"
	"log"
	"os"

	"refrain/perf/demo"
)

// As root, Run starts this very program with the arguments of "refrain run", for each end.
func ExampleRun() {
	if err := demo.Run(context.Background(), "/usr/share/doc", os.Stdout); err != nil {
		log.Fatal(err)
	}
}
