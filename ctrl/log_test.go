package ctrl

import (
	"fmt"
	"log/slog"
	"strings"
	"testing"
)

func TestAFlappingPeerHidesNoOtherFromTheLog(t *testing.T) {
	var text strings.Builder
	log := slog.New(limitRate(slog.NewTextHandler(&text, nil)))
	for i := range 50 {
		log.Info("peer up", "name", "flapping")
		log.Info("peer up", "name", fmt.Sprint("steady", i))
		log.Info("configuration reloaded")
	}
	for word, want := range map[string]int{"flapping": logBurst, "steady": 50, "reloaded": 50} {
		if got := strings.Count(text.String(), word); got != want {
			t.Errorf("%d lines say %s, want %d", got, word, want)
		}
	}
}
