package refrain_test

import (
	"fmt"

	"refrain"
)

// A repeat has the same anchors wherever it starts.
func Example() {
	const verse = "And miles to go before I sleep, and miles to go before I sleep."
	sampler := refrain.NewSampler(refrain.Kernels()[0], 1500)

	seen := map[uint64]int{}
	for _, anchor := range sampler.Anchors([]byte(verse), refrain.Winn, 8) {
		seen[anchor.Key] = anchor.Offset
	}
	for _, anchor := range sampler.Anchors([]byte("Again: "+verse), refrain.Winn, 8) {
		if first, ok := seen[anchor.Key]; ok {
			fmt.Println("shifted by", anchor.Offset-first)
			break
		}
	}
	// Output: shifted by 7
}
