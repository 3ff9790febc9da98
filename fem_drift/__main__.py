from fem_drift.command.main import main

raise SystemExit(main())
