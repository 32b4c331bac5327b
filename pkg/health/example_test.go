package health_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/health"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

func ExampleCheck() {
	view, err := cluster.ParseView("4b80a694bede41da8a4bcf7655c2839fea7cdf0c 10.0.0.1:6379@16379 myself,master - 0 0 1 connected 0-15999")
	if err != nil {
		log.Fatal(err)
	}
	for _, finding := range health.Check(cluster.NewSnapshot(view)) {
		fmt.Println(finding.Severity, finding.Code, finding.Slots)
	}
	// Output: error uncovered-slots 16000-16383
}

// An operator can copy the reasons for a refusal into its resource's conditions.
func ExampleUnhealthyError() {
	ctx := context.Background()
	client := cluster.NewClient(cluster.Options{}, cluster.Address{Host: "127.0.0.1", Port: 7001})
	defer client.Close()

	_, err := reshard.NewMover(client, reshard.Options{}).Prepare(ctx, nil)
	if unhealthy, ok := errors.AsType[*health.UnhealthyError](err); ok {
		for _, finding := range unhealthy.Findings {
			fmt.Println(finding.Code, finding.Message)
		}
	}
}
