package human

import (
	"slices"
	"strings"
)

// Nearest returns the name that is most like what was typed, and whether it is like enough to be a slip.
func Nearest(typed string, names []string) (name string, near bool) {
	if len(names) == 0 {
		return "", false
	}
	typed = typed[:min(len(typed), 40)]
	rank := func(name string) int {
		if slices.Contains(strings.Split(name, "-"), typed) {
			return 2*distance(typed, name) - 1 // a whole word beats a part of one
		}
		return 2 * distance(typed, name)
	}
	name = slices.MinFunc(names, func(a, b string) int { return rank(a) - rank(b) })
	return name, distance(typed, name) <= max(2, len(name)/3) && distance(typed, name) < len(name)
}

// distance is the edit distance, except that a name is near to its longer parts, and to itself with words added.
func distance(typed, name string) int {
	if typed == name {
		return 0
	}
	if len(typed) > 3 && strings.Contains(name, typed) || strings.HasPrefix(name, typed+"-") {
		return 1
	}
	if strings.HasPrefix(typed, name+"-") {
		return 2
	}
	row := make([]int, len(name)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(typed) {
		diagonal := row[0]
		row[0]++
		for j := range len(name) {
			if typed[i] != name[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(name)]
}
