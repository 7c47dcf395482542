package ctrl_test

import (
	"fmt"

	"refrain/ctrl"
)

func ExampleLoad() {
	s, err := ctrl.Load("", []string{"wan-rate=100 Mbps"})
	fmt.Println(s.WANRate, err)
	_, err = ctrl.Load("", []string{"period=0"})
	fmt.Println(err)
	// Output:
	// 100000000 <nil>
	// period cannot be "0": it takes a whole number from 1 to 65536
}
