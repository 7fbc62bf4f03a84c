from lsfock_gpu.cli.main import main

raise SystemExit(main())
